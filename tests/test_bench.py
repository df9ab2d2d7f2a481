"""The GPU benchmarks run to their ends on the rig."""

import re

import pytest

from bench import gpu, gpu_costs

pytestmark = pytest.mark.emulated


def test_the_gpu_benchmark_writes_its_report_and_gives_no_time(machine, tmp_path, capsys):
    machine.racing = False
    status = gpu.main(["--shape", "90", "100", "--rounds", "1", "--output", str(tmp_path / "report.md")])
    report = (tmp_path / "report.md").read_text()
    assert status == 0, report
    assert report in capsys.readouterr().out
    assert all(words in report for words in ("self-test agrees", "identical", "| clumps |", "| label |", "the CPU |"))
    assert not re.search(r"\| *[\d.]+ *\|", report)


def test_the_costs_are_called_estimates(machine, capsys):
    gpu_costs.main(["--shape", "90", "100"])
    printed = capsys.readouterr().out
    launches, cleared, milliseconds = (
        float(re.search(rf"{row} \| ([\d.]+)", printed)[1]) for row in ("Launches", "cleared", "ms, kernels")
    )
    assert milliseconds == pytest.approx(2.5e-3 * (launches + cleared), rel=0.2)  # so small an image costs only those
    assert printed.count(" ms") == printed.count("Estimated ms") + printed.count("The host's ms")
    assert "The labels are the CPU's" in printed
