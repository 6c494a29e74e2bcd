import os
from concurrent.futures import ThreadPoolExecutor
from statistics import mode
from unittest.mock import Mock

import pytest

from infida_base.errors import InputError
from infida_base.isolation import Crash, isolated
from infida_models.profiling import measurement as probe
from infida_models.profiling import profiles
from infida_models.profiling.profiles import Profile, measure
from infida_models.runtime.devices import CPU, Device
from tests.models.toys import colour_model, colour_variant


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.setenv("INFIDA_HOME", str(tmp_path / "home"))
    path = colour_model(tmp_path / "a.onnx")
    return colour_variant(path), path


@pytest.fixture
def probes(monkeypatch):
    """The measurements made. Each gives other figures than the last."""
    made = []

    def fake(function, *arguments):
        made.append(arguments)
        return Profile(len(made), 1, 1, 1, 1)

    monkeypatch.setattr(profiles, "isolated", fake)
    return made


def test_memory_is_that_of_one_more_copy(model, tmp_path):
    # It takes one image only. Otherwise timing picks the batch, and the working memory with it.
    path = colour_model(tmp_path / "b.onnx", shape=(1, 3, 16, 16), ballast=2**19)
    # 12 MB of weights, which the runtime may repack; its own 60 MB or so do not count.
    assert 12 <= measure(colour_variant(path), path, CPU).memory_mb < 60


@pytest.mark.slow
def test_a_real_models_memory_is_repeatable(built_in, store, model):
    variant = built_in["tiny-288p"]
    runs = [measure(variant, store.ensure(variant), CPU, fresh=True) for _ in range(4)]
    # On a busy machine a larger batch can seem to pay, and it does need more.
    usual = mode(run.batch for run in runs)
    sizes = [run.memory_mb for run in runs if run.batch == usual]
    assert len(sizes) > 1 and max(sizes) < 1.05 * min(sizes)


def test_a_small_models_memory_is_the_most_of_several_loads(model, monkeypatch):
    sizes_mb = iter([32.0, 33.5, 32.1])
    monkeypatch.setattr(probe, "_added_mb", lambda *_: next(sizes_mb))
    assert probe.probe(*model, CPU, 1).memory_mb == 33.5


def test_nodes_on_one_machine_measure_once(model, probes):
    with ThreadPoolExecutor(4) as threads:
        results = set(threads.map(lambda _: measure(*model, CPU), range(4)))
    assert len(results) == len(probes) == 1


def test_other_conditions_are_measured_anew(model, probes):
    variant, path = model
    measure(variant, path, CPU)
    measure(variant, path, Device("cpu", 2, ""))
    measure(colour_variant(path, size=32), path, CPU)
    measure(variant.model_copy(update={"sha256": "0" * 64}), path, CPU)
    assert measure(variant, path, CPU).memory_mb == 1
    assert measure(variant, path, CPU, fresh=True).memory_mb == 5


def test_measuring_afresh_also_outdates_the_profile_of_a_node_without_a_budget(model, probes):
    unbudgeted = Device("cpu", 2, "", side_by_side=2)
    assert measure(*model, unbudgeted).memory_mb == 1
    assert measure(*model, Device("cpu", 2, ""), fresh=True).memory_mb == 2
    assert measure(*model, unbudgeted).memory_mb == 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:20],
        lambda text: "[]",
        lambda text: text.replace('"version": 1', '"version": 2'),
        lambda text: text.replace('"memory_mb": 1', '"memory_mb": NaN'),
    ],
)
def test_a_damaged_record_is_replaced(model, probes, tmp_path, damage):
    measure(*model, CPU)
    (record,) = (tmp_path / "home" / "profiles").glob("*.json")
    record.write_text(damage(record.read_text()))
    assert measure(*model, CPU).memory_mb == measure(*model, CPU).memory_mb == 2


def test_a_cache_that_cannot_be_written_is_survived(model, probes, tmp_path):
    (tmp_path / "home").write_text("a file where the folder should be")
    assert measure(*model, CPU).memory_mb == 1


@pytest.mark.parametrize(
    ("run_ms", "batch"),
    [(lambda n: 5 * n, 1), (lambda n: 4 + 2 * n, 8), (lambda n: 60, 1), (lambda n: 1, 16)],
)
def test_batches_are_used_only_where_they_pay(model, monkeypatch, run_ms, batch):
    monkeypatch.setattr(probe, "run_ms", lambda engine, images, device: run_ms(len(images)))
    profile = probe.probe(*model, CPU, 16)
    assert (profile.batch, profile.inference_ms) == (batch, run_ms(1))
    assert profile.capacity_rps == pytest.approx(1000 * batch / run_ms(batch), rel=1e-3)


@pytest.mark.parametrize(("run_ms", "runs"), [(0.01, 1000), (50, 8), (500, 3), (2500, 1)])
def test_the_number_of_timed_runs_suits_the_models_speed(monkeypatch, run_ms, runs):
    monkeypatch.setattr(probe, "_stopwatch", lambda device: lambda: run_ms)
    assert probe.run_ms(engine := Mock(), [], CPU) == run_ms
    assert engine.run.call_count == runs


def test_a_broken_model_is_a_clean_error(model):
    model[1].write_bytes(b"broken")
    with pytest.raises(InputError, match="cannot run 'colours'"):
        measure(*model, CPU)


def test_an_isolated_call_is_another_process_whose_death_is_reported():
    assert isolated("os:getppid") == os.getpid()
    with pytest.raises(Crash, match="status 7"):
        isolated("os:_exit", 7)
