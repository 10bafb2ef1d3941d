"""The series that drive a model, such as rain or doses.

`from_python.py` reads what a caller gives, and `preparation.py` puts it on the data's clock. The model's functions look
values up in `series.py`, and those that describe the measurement do so through `for_measurement.py`. `usage.py` records
which rows a run has used, so that the others may change before it resumes.
"""
