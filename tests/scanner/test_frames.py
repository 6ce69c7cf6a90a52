"""What stands still is simulated once and what moves in each frame, whole or split."""

from functools import partial

import numpy as np
import pytest

from sirfarm import simulate
from sirfarm.engine.pulse_echo import route_choice
from sirfarm.farm import plan as planning
from sirfarm.farm import tasks
from sirfarm.farm.sample_regions import fold
from tests.engine import reference
from tests.scanner.conftest import IMPAIRMENTS

MOVING = {
    "acquisition.frames": 5,
    "acquisition.frame_rate_hz": 1000,
    "phantom.parts": [
        {"kind": "speckle", "density_per_mm3": 0.5},
        {"kind": "rigid", "velocity_m_s": [0.02, 0, 0.05]},
        {"kind": "speckle", "density_per_mm3": 5},
    ],
}


def test_each_frame_is_the_echo_of_all_its_scatterers(plan, monkeypatch):
    made, calls, engine = (
        plan(MOVING | {"sequences.other": {"kind": "hadamard"}}),
        [],
        tasks.simulate_recordings,
    )

    def spy(probe, recordings, positions, amplitudes, conditions, workload, *rest, **options):
        calls.append((len(recordings), workload.scatterers))
        return engine(probe, recordings, positions, amplitudes, conditions, workload, *rest, **options)

    monkeypatch.setattr(tasks, "simulate_recordings", spy)
    stored, scene = tasks.make_sample(made, 1)["sequences/input/rf"], made.recipe.draw(1)
    assert calls == [(2, 100), *[(2, 10)] * 5]  # two of the three sequences are the same
    recording = scene.recordings["input"]
    settings = {"time_samples": recording.time_samples, "sound_speed": 1500, "tolerance": 1e-4}
    for frame, rf in enumerate(stored):
        scatterers = scene.scatterers(frame)
        whole = simulate(made.recipe.probe, recording.pulse, recording.transmits, *scatterers, **settings)
        assert reference.errors(rf, whole).max() < 1e-3
    assert reference.errors(stored[0], stored[1]).min() > 0.05


@pytest.mark.parametrize("by_depth", [False, True])
def test_a_split_sample_is_the_whole_one(plan, monkeypatch, by_depth):
    whole = tasks.make_sample(plan(MOVING | IMPAIRMENTS), 1)
    monkeypatch.setattr(planning, "_REGION_SECONDS", 2e-4)
    monkeypatch.setattr(route_choice, "_WORK_PER_FINISHING", 0 if by_depth else 1e9)
    monkeypatch.setattr(planning, "_REGION_SCATTERERS", 5 if by_depth else 1000)
    made = plan(MOVING | IMPAIRMENTS)
    assert len(made.regions) > 11 if by_depth else len(made.regions) == 6
    summed = fold(made.regions, partial(tasks.simulate_region, made.recipe, 1), tasks.add_echoes)
    alone, first, retried = (tasks.make_sample(made, 1, echoes) for echoes in (None, summed, summed))
    for path in ("sequences/input/rf", "sequences/target/rf"):
        np.testing.assert_array_equal(first[path], alone[path])
        np.testing.assert_array_equal(retried[path], alone[path])
        assert np.linalg.norm(alone[path] - whole[path]) <= 1e-3 * by_depth * np.linalg.norm(whole[path])


def test_only_frames_that_differ_cost_a_simulation(plan):
    one, many = (plan(MOVING | {"acquisition.frames": frames}) for frames in (1, 200))
    still, noisy = (plan({"acquisition.frames": 200} | faults) for faults in ({}, IMPAIRMENTS))
    assert many.seconds > 30 * one.seconds
    assert still.seconds < noisy.seconds < many.seconds / 5
    frames = 200 * 2 * 12 * 4 * still.recipe.sequences["input"].time_samples
    assert min(many.memory, noisy.memory) > still.memory + frames
