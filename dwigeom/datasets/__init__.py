"""Subjects and cohorts. There are three kinds: drawn brains, twenty people, and a study on disk.

Each is a `Record` in a `Cohort`, and deformed copies can be made of any.
"""

from dwigeom.datasets.cohort import Cohort, Record
from dwigeom.datasets.layouts import write_subject
from dwigeom.datasets.real import sample, stanford_hardi
from dwigeom.datasets.simulation.copies import deformed_copy
from dwigeom.datasets.simulation.drawn import simulate
from dwigeom.datasets.simulation.people import person, varied_person
from dwigeom.datasets.studies import folder_cohort, study_rows
from dwigeom.datasets.subject import Subject, gradient_table

__all__ = [
    "Cohort",
    "Record",
    "Subject",
    "deformed_copy",
    "folder_cohort",
    "gradient_table",
    "person",
    "sample",
    "simulate",
    "stanford_hardi",
    "study_rows",
    "varied_person",
    "write_subject",
]
