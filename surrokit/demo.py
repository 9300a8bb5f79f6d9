"""The main job, offline: `python -m surrokit.demo [report.html]`."""

import argparse

import surrokit as sk


def main() -> None:
    parser = argparse.ArgumentParser(description="Estimate an effect from drawn satellite images.")
    parser.add_argument("report", nargs="?", default="report.html", help="the HTML file to write")
    path = parser.parse_args().report
    print("Drawing satellite images of 3,000 farms. Half of the trial's are paid not to burn.\n")
    trial = sk.datasets.farmland(surveyed=0.1)
    result = sk.remote_effect(trial.data, treatment="paid", outcome="burned", rsv=trial.rsv)
    print(result)
    print(f"\nThe true effect is {trial.truth['ate']}.", flush=True)
    sk.report(result, path, truth=trial.truth, units=True)  # the farms are not real


if __name__ == "__main__":
    main()
