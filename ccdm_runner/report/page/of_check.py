"""The page of a check."""

from ccdm_runner.report.page.content import Conclusion, Content, Picture
from ccdm_runner.report.page.sources import about_sources
from ccdm_runner.store.check_folder import CHECK_FIGURE, StoredCheck
from ccdm_runner.store.placing import placed_path
from ccdm_runner.store.run_folder import READING

WARNS = "The run warns: "
OF_ANOTHER = (
    "The check in this folder is of other settings, data or model than its other results, and says nothing of those."
)


def of_check(check: StoredCheck, is_of_another: bool) -> Content:
    """`is_of_another` if the folder also holds results that the check is not about."""
    headline, *reasons = check.lines
    warnings = [reason.removeprefix(WARNS) for reason in reasons if reason.startswith(WARNS)]
    details = [reason for reason in reasons if not reason.startswith(WARNS)]
    if is_of_another:
        conclusion = Conclusion("doubtful", OF_ANOTHER, [headline, *details])
    else:
        conclusion = Conclusion("bad" if not check.trusted else "doubtful" if warnings else "good", headline, details)
    figure = Picture(
        placed_path(check.folder, CHECK_FIGURE), "The check: the run's error, and its intervals' coverage."
    )
    content = Content([conclusion], warnings, pictures=[figure])
    if not check.config:
        content.reading.append(
            f"The check is of {check.summary.get('system')}, with {check.summary.get('observation')}."
        )
        return content
    content.versions.append(check.config["version"])
    return content if is_of_another else content + about_sources(check.config, check.config.get(READING, ()))
