"""Propagation of members that are Python objects, which stay on their worker from cycle to cycle.

A member is determined by its random numbers and by the values written to it. A journal records both, so the objects are
only a cache. One that is lost to a crash, an error or a restart is rebuilt by replaying its history.

- `members.py` is the propagator, and the place to start. It decides what each object must do in a cycle.
- `journal.py` records those decisions, and turns them into the operations of a replay.
- `objects.py` tracks which object belongs to which row of the ensemble, and where it is.
- `host.py` defines the host, which holds some of the objects and carries out operations on them.
- `workers.py` places the hosts in this process, in threads, in child processes (`child.py`) or on MPI ranks.
- `copying.py` tests whether members can be deep-copied.
- `generators.py` gives a copy random numbers of its own.
"""
