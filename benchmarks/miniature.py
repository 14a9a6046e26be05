"""Write a miniature folder in HCP's layout, for rehearsals."""

import argparse

from dwigeom import datasets


def write_cohort(folder: str) -> None:
    """Four drawn brains with three shells, tissues, bundles and lesions."""
    bvals, bvecs = datasets.gradient_table({1000: 90, 2000: 30, 3000: 30})
    for seed in range(4):
        subject = datasets.simulate(seed, bvals=bvals, bvecs=bvecs, voxel_size=5, lesions=30)
        datasets.write_subject(subject, folder, f"10{seed}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    write_cohort(parser.parse_args().folder)


if __name__ == "__main__":
    main()
