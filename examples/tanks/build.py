"""Builds tanks.fmu with a C compiler. Your own FMU would come from your modelling tool's export."""

import functools
import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy

HERE = Path(__file__).parent
# In the order of tanks.c: the attributes of each variable, and those of its value.
VARIABLES = {
    "time": ('causality="independent"', ""),
    "upper": ('initial="exact"', 'start="1"'),
    "lower": ('initial="exact"', 'start="1"'),
    "der(upper)": ("", 'derivative="{upper}"'),
    "der(lower)": ("", 'derivative="{lower}"'),
    "outflow": ('causality="output"', ""),
    "inflow": ('causality="input"', 'start="0"'),
    "valve": ('causality="parameter" variability="fixed"', 'start="0.3"'),
    "tide": ('causality="parameter" variability="fixed"', 'start="0"'),
    "brim": ('causality="parameter" variability="fixed"', 'start="1e9"'),
    "emptied": ('variability="discrete"', ""),
}


def description(model, variables, version, interfaces, experiment=""):
    """`interfaces` has the further attributes of each. The model has one event indicator."""

    def having(text):
        return [i for i, parts in enumerate(variables.values()) if text in "".join(parts)]

    outputs, derivatives = having('"output"'), having("derivative=")
    unknowns = sorted({*outputs, *derivatives} - {*having("start=")})
    if version == 3:
        head, state = f'instantiationToken="{model}"', "State"
        form = '<Float64 name="{}" valueReference="{}" {} {}/>'
        lists = {"Output": outputs, "ContinuousStateDerivative": derivatives, "InitialUnknown": unknowns}
        structure = "".join(f'<{kind} valueReference="{i}"/>' for kind in lists for i in lists[kind])
        structure += '<EventIndicator valueReference="2"/>'
    else:
        head, state = f'guid="{model}" numberOfEventIndicators="1"', "state"
        form = '<ScalarVariable name="{}" valueReference="{}" {}><Real {}/></ScalarVariable>'
        lists = {"Outputs": outputs, "Derivatives": derivatives, "InitialUnknowns": unknowns}
        entries = {kind: "".join(f'<Unknown index="{i + 1}"/>' for i in lists[kind]) for kind in lists}
        structure = "".join(f"<{kind}>{entries[kind]}</{kind}>" for kind in lists if lists[kind])
    # FMI 3 refers to a variable by its value reference, and FMI 2 by its place from 1.
    places = {name: index + (version == 2) for index, name in enumerate(variables)}
    lines = [form.format(name, i, *parts).format(**places) for i, (name, parts) in enumerate(variables.items())]
    abilities = f'modelIdentifier="{model}" canGetAndSetFMU{state}="true" canSerializeFMU{state}="true"'
    return "\n".join(
        [
            f'<fmiModelDescription fmiVersion="{version}.0" modelName="{model}" {head}>',
            *(f"<{interface} {abilities} {further}/>" for interface, further in interfaces.items()),
            *(experiment, "<ModelVariables>", *lines, "</ModelVariables>"),
            f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>",
        ]
    )


@functools.cache
def compiled(source, version):
    headers = Path(fmpy.__file__).with_name("c-code")
    # An FMU must have every function of the standard. Those that fmi_functions.h lacks report an error.
    names = set(re.findall(r"#define (fmi\d\w+) +fmi\dFullName", (headers / f"fmi{version}Functions.h").read_text()))
    with tempfile.TemporaryDirectory() as folder:
        library, others = Path(folder, "library"), Path(folder, "others.c")
        others.write_text(
            "".join(f"__attribute__((weak)) int {name}(void) {{ return 3; }}\n" for name in sorted(names))
        )
        options = ["-shared", "-fPIC", "-O1", f"-DFMI={version}", f"-I{headers}", f"-I{HERE}"]
        subprocess.run(["cc", *options, source, others, "-o", library, "-lm"], check=True)
        return library.read_bytes()


def pack(path, source, version, text):
    platform = fmpy.platform_tuple if version == 3 else fmpy.platform
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(f"binaries/{platform}/{source.stem}{fmpy.sharedLibraryExtension}", compiled(source, version))
        archive.writestr("modelDescription.xml", text)
    return path


def build(path, version=3, interfaces=("CoSimulation",)):
    further = {"ModelExchange": "", "CoSimulation": 'canHandleVariableCommunicationStepSize="true"'}
    text = description("tanks", VARIABLES, version, {name: further[name] for name in interfaces})
    return pack(path, HERE / "tanks.c", version, text)


if __name__ == "__main__":
    build(HERE / "tanks.fmu")
