"""Members that are objects, and live on their worker from cycle to cycle.

A member is a function of its random numbers and of what was written to it. `journal.py` records both, so the objects
are only a cache: whichever is lost, to a crash, an error or a restart, is rebuilt by replay, with the same numbers.

`members.py` decides what each object must do in a cycle, `host.py` does it, and `workers.py` puts hosts in this
process, in threads, in processes (`child.py`) or on MPI ranks. `copying.py` tries whether members can be copied.
`generators.py` gives a copy random numbers of its own.
"""
