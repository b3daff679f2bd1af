"""The choice of columns, which reuses its last answer, against a plain sort."""

import numpy as np
import pytest
from hypothesis import given

from gcnbench.jit.compiling import kernel
from gcnbench.threats.features.forward import new_flip_list
from gcnbench.verifiers.features.kernels.columns import Columns, new_chooser
from gcnbench.verifiers.features.kernels.greedy import greedy
from support import seeds


@kernel
def compiled(columns, score, objective, work, picks):
    return greedy(columns, score, objective, work, picks)


@pytest.mark.parametrize("choose", [compiled, greedy])
@given(seed=seeds)
def test_each_choice_is_the_best_whatever_came_before(choose, seed):
    random = np.random.default_rng(seed)
    count, total, room = int(random.integers(70)), int(random.integers(1, 20)), random.integers(6, size=seed % 8 + 1)
    slot, unused = np.sort(random.integers(len(room), size=count)), np.zeros(0, np.int64)
    grouped = np.arange(count, dtype=np.uint32)
    columns = Columns(new_flip_list(0), slot, grouped, unused, unused, room, unused, total, 5, 0, False, False)
    work, score = new_chooser(columns, 2), np.zeros(count)
    for step in range(12):
        score = np.round(score + random.choice([0.2, 3]) * random.normal(size=count), seed % 3)  # with many ties
        least, picked = choose(columns, score, step % 2, work, work.margin.picks)
        fitting = np.concatenate([np.sort(score[slot == own])[:most] for own, most in enumerate(room)])
        picks = work.margin.picks[:picked]
        assert score[picks].tolist() == np.sort(fitting[fitting < 0])[:total].tolist()
        assert len(set(picks)) == picked and (np.bincount(slot[picks], minlength=len(room)) <= room).all()
        assert least == pytest.approx(score[picks].sum())
