"""Twenty people, the real sample, deformed copies, drawn brains, and cohorts of any scans."""

from dwigeom.datasets.cohort import Cohort
from dwigeom.datasets.folders import folder_cohort, stanford_hardi
from dwigeom.datasets.layouts import write_subject
from dwigeom.datasets.real import sample
from dwigeom.datasets.simulation.cohorts import copy_cohort as copy_cohort
from dwigeom.datasets.simulation.cohorts import simulated_cohort as simulated_cohort
from dwigeom.datasets.simulation.copies import deformed_copy
from dwigeom.datasets.simulation.drawn import simulate
from dwigeom.datasets.simulation.people import person, varied_person
from dwigeom.datasets.subject import Subject, gradient_table

__all__ = [
    "Cohort",
    "Subject",
    "deformed_copy",
    "folder_cohort",
    "gradient_table",
    "person",
    "sample",
    "simulate",
    "stanford_hardi",
    "varied_person",
    "write_subject",
]
