"""Training on unequal records, on loaders, and on models with a regression or a transform."""

import random
from functools import partial

import numpy as np
import pytest
import torch
from forks import needs_fork, outcomes_on_two
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelCheckpoint
from support import Crash, assert_identical, transect
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, TensorDataset
from training_support import QUICK, first_window, trainer

import torchassim as ta
from torchassim.data.sequences import between, side_by_side

pytestmark = pytest.mark.filterwarnings("ignore")
RECORDS = [ta.simulate(transect(3), length, seed, missing=0.1) for seed, length in enumerate([5, 9, 3, 12, 4, 8])]
HELD = {"validation": RECORDS[:2], "test": RECORDS[3]}


def model(**parts):
    parts = {"dynamics": ta.AR1(ta.Trained(0.6)), "model_error": ta.Diagonal(ta.Trained(2.0))} | parts
    return transect(3, sites=3, **parts)


def squared_error(state, truth):
    return torch.nn.functional.mse_loss(state.mean, truth)


@pytest.mark.parametrize("loss", ["crps", ta.ForecastLoss(3), squared_error], ids=["crps", "multi-step", "own"])
def test_unequal_records_give_the_weighted_mean_of_each_alone(loss):
    def count(record):
        if loss is squared_error:
            return len(record) - 1
        return sum(int((~record.values[lead:].isnan()).sum()) for lead in ([1] if loss == "crps" else [1, 2, 3]))

    window = partial(first_window, ta.KalmanFilter(model()), loss=loss, window=20, burn_in=1)
    alone = torch.stack([torch.stack([total, *gradients]) for total, gradients, _ in map(window, RECORDS[:3])])
    weights = torch.tensor([count(each) for each in RECORDS[:3]]).double()
    total, gradients, _ = window(RECORDS[:3])
    assert_close(torch.stack([total, *gradients]), weights @ alone / weights.sum())


def test_a_record_that_has_ended_is_not_run_on():
    sizes = []

    def dynamics(x, forcing):
        sizes.append(forcing.flatten().tolist())
        return x / 2

    records = [{"values": each.values, "forcing": torch.full((len(each),), len(each))} for each in RECORDS[:3]]
    enkf = ta.Filter(model(dynamics=dynamics), 4)
    enkf(enkf.initialize(), RECORDS[0].values[0], forcing=torch.ones(1))  # the first call tries the function out
    sizes.clear()
    trainer(max_epochs=1).fit(ta.FilterTraining(enkf, records, window=2, burn_in=1))
    assert sizes == 3 * [[9, 5, 3]] + 2 * [[9, 5]] + 4 * [[9]]


def padded(records):
    values = pad_sequence([each.values for each in records], batch_first=True, padding_value=1e6)
    return {"values": values, "lengths": torch.tensor([len(each) for each in records])}


class Stream(IterableDataset):
    def __init__(self, records):
        self.records = records

    def __iter__(self):
        return iter(self.records)

    def __len__(self):
        return 6


def test_every_kind_of_loader_gives_what_a_list_does():
    window = partial(first_window, ta.Filter(model(), 4), window=6, burn_in=1)
    tensors = [each.values for each in RECORDS]
    expected = window(RECORDS[:3])
    for dataset in RECORDS, tensors, [{"values": each} for each in tensors], Stream(RECORDS):
        assert_identical(window(DataLoader(dataset, 3)), expected)
    assert_identical(window(DataLoader(RECORDS, 3, collate_fn=padded)), expected)

    block = torch.stack([each[:3] for each in tensors])
    expected = window(ta.Observations(block.transpose(0, 1)))
    for loader in DataLoader(TensorDataset(block), 6), DataLoader([block], None):
        assert_close(window(loader)[:2], expected[:2])


class Jittered(Dataset):
    """It draws from all three global generators."""

    def __init__(self, records=RECORDS):
        self.records = records

    def __len__(self):
        return len(self.records)

    def __getitem__(self, index):
        return self.records[index].values + 0.1 * (torch.randn(()) + np.random.rand() + random.random())


class Note(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, module, outputs, window, *args):
        self.seen.append((trainer.current_epoch, window.batch.lengths, window.cycles.start))


def train(data, out=None, **options):
    enkf = ta.Filter(model(), 4)
    summary = ta.train(enkf, data, out, **{**QUICK, **HELD, **options}).summary
    return tuple(enkf.parameters()), summary["validation_loss"]


def resumes(loader, steps, folder, **options):
    """Crashing after each of `steps` in turn changes nothing. It returns the windows of the whole job."""
    expected = train(loader(), callbacks=[whole := Note()], **options)
    for step in steps or range(1, len(whole.seen)):
        with pytest.raises(ZeroDivisionError):
            train(loader(), folder, callbacks=[part := Note(), Crash(step + 1)], **options)
        assert part.seen[-1] == whole.seen[step]
    found = train(loader(), folder, **options)
    assert_identical(found[0], expected[0])
    assert found[1] == expected[1]
    return whole.seen


def test_a_shuffled_loader_resumes_bit_for_bit_and_other_data_are_refused(tmp_path):
    before = torch.get_rng_state(), random.getstate()
    resumes(lambda: DataLoader(Jittered(), 2, shuffle=True), [2], tmp_path)
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1] == random.getstate()
    others = DataLoader(Jittered(), 2), DataLoader(Jittered(), 3, True), DataLoader(Jittered(RECORDS[::-1]), 2, True)
    for other in *others, RECORDS:
        with pytest.raises(ValueError, match=r"have changed, in their training batches"):
            train(other, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"num_workers": 2, "persistent_workers": True, "generator": torch.Generator()}], ids=["", "workers"]
)
def test_a_loader_resumes_from_every_window(options, tmp_path):
    loader = partial(DataLoader, Jittered(), 2, shuffle=True, **options)
    seen = resumes(loader, [3, 7] if options else None, tmp_path, epochs=3, window=4)
    epochs = [[each[1:] for each in seen if each[0] == epoch] for epoch in range(3)]
    assert epochs[0] != epochs[1] != epochs[2]
    for windows in epochs:
        assert sorted(n for lengths, first in windows if first == 1 for n in lengths) == [3, 4, 5, 8, 9, 12]
    assert_identical(train(loader(), tmp_path, epochs=4, window=4)[0], train(loader(), epochs=4, window=4)[0])


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{}, {"limit_train_batches": 3}], ids=["whole", "limited"])
def test_a_stock_trainer_resumes_a_loader(limit, tmp_path):
    def fit(path=None, **options):
        module = ta.FilterTraining(ta.Filter(model(), 4), DataLoader(RECORDS, 2, shuffle=True), window=4, burn_in=1)
        trainer(max_epochs=2, **limit, **options).fit(module, ckpt_path=path)
        return tuple(module.parameters())

    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
    expected = fit(callbacks=[saver], enable_checkpointing=True)
    for path in tmp_path.glob("*.ckpt"):
        assert_identical(fit(path), expected)


@pytest.mark.slow
def test_a_change_that_only_a_later_epoch_shows_is_refused(tmp_path):
    class Drifting(Jittered):
        def set_epoch(self, epoch):
            self.records = [ta.Observations(each.values + epoch * drift) for each in RECORDS]

    drift = 0
    with pytest.raises(ZeroDivisionError):
        train(DataLoader(Drifting(), 6), tmp_path, callbacks=[Crash(5)])
    drift = 1
    with pytest.raises(ValueError, match="other batches in epoch 2"):
        train(DataLoader(Drifting(), 6), tmp_path)


def test_a_list_is_split_in_time_and_a_short_record_only_trains(tmp_path):
    class Look(Callback):
        def on_train_start(self, trainer, module):
            assert next(module.data.batches(0)).lengths == (14, 6, 4)

    records = [ta.simulate(transect(3), length, length) for length in (12, 4, 20)]
    job = partial(ta.train, ta.Filter(model(), 4), validation=0.25, test=0.25, **QUICK)
    tested = job(records, callbacks=[Look()]).test.to_xarray()["truth"].transpose("replicate", "time", "site")
    assert_close(torch.tensor(tested.values), torch.stack([records[0].truth.states[-3:], records[2].truth.states[-3:]]))
    assert "the first 8 cycles of 3 of the 6" in " ".join(job(records, test=RECORDS).summary["cautions"])


def test_records_with_times_of_their_own_go_one_at_a_time():
    times = [1, 2, 3.5, 4.5, 5.5], [1, 2, 3, 4.3, 5.3]
    records = [ta.Observations(RECORDS[0].values, each, interval=1) for each in times]
    with pytest.raises(ValueError, match=r"DataLoader\(records\)"):
        train(records)
    assert np.isfinite(train(DataLoader(records), validation=DataLoader(records), test=records, epochs=1)[1]).all()


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield RECORDS[0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DataLoader(RECORDS), {"test": 0.15}, "Give test as data"),
        (DataLoader(Endless()), {}, "give it a __len__"),
        (DataLoader(Stream(iter(RECORDS))), {}, "start afresh"),
        (DataLoader(RECORDS, sampler=DistributedSampler(RECORDS, 2, 0)), {}, "Leave out the DistributedSampler"),
        (DataLoader(TensorDataset(*torch.ones(2, 4, 9, 3))), {}, "give a dict"),
        (DataLoader([{"value": torch.ones(9, 3)}]), {}, "Did you mean 'values'"),
        (Jittered(), {}, "not its dataset"),
        ([each.values for each in RECORDS], {}, "make each `Observations`"),
        ([{"values": torch.ones(9, 3), "truth": torch.ones(8, 3)}], {}, "its truth has 8"),
    ],
)
def test_data_that_cannot_work_are_explained(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(data, **options)


@pytest.mark.slow
@needs_fork
def test_two_processes_give_what_one_does(tmp_path):
    def job(rank=None):
        return train(DataLoader(RECORDS, 4, shuffle=True), window=2, loss=ta.ForecastLoss(2))

    def stock(rank=None):
        module = ta.FilterTraining(ta.Filter(model(), 4), DataLoader(RECORDS, 4, True), None, 2, 1, 1, squared_error)
        trainer(max_epochs=2, devices=1 if rank is None else 2).fit(module)
        return tuple(module.parameters())

    found = outcomes_on_two({"job": job, "stock": stock}, tmp_path)
    assert_close(found, {"job": [job()] * 2, "stock": [stock()] * 2})


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"learners": [ta.OnlineEM(["observation_error"])]},
        {"learners": [ta.Laplace(window=2)]},
        {"learners": [ta.Laplace(window=2, pooled=True)]},
        {"analysis": ta.SIR(jitter=0.5)},
        {"inflation": ta.Adaptive()},
    ],
    ids=["OnlineEM", "Laplace", "pooled", "SIR", "Adaptive"],
)
def test_what_a_filter_carries_leaves_with_its_sequence(parts):
    unknown = isinstance(parts.get("learners", [0])[0], ta.Laplace)
    enkf = ta.Filter(model(observation_error=ta.Diagonal(ta.LogNormal(1, 1) if unknown else 1)), 8, **parts)
    module = ta.FilterTraining(enkf, RECORDS[:3], RECORDS[:3], 3, burn_in=1, loss=ta.ForecastLoss(3))
    trainer(max_epochs=1).fit(module)
    assert len(module.state.members) == 1
    assert np.isfinite(module.losses).all()


COVARIATES = {"height": [0.0, 1.0, 3.0], "wind": torch.arange(24.0).sin()}
FITTED = {"regression": {"covariates": ["wind", "height"]}, "transform": "log"}


def twin(world):
    truth = {"regression.wind": 0.8, "regression.height": -0.3} if world.regression else {}
    return ta.simulate(world, 24, truth=truth, covariates=COVARIATES if world.regression else None)


def test_sequences_keep_their_covariates_by_name():
    kalman, data = ta.KalmanFilter(model(**FITTED)), twin(model(**FITTED))
    data.covariates = {name: data.covariates[name] for name in ("height", "wind")}

    def error(estimate, truth):
        return (estimate.mean.log() - truth.log()) ** 2

    likelihoods, errors = [], []
    for first in 0, 12:
        state = kalman.initialize()
        for cycle in range(first, first + 12):
            given = {"wind": COVARIATES["wind"][cycle], "height": COVARIATES["height"]}
            state, step = kalman(state, data.values[cycle], covariates=given)
            if cycle - first >= 3:
                likelihoods.append(-step.log_likelihood / 3)
                errors.append(error(kalman.fitted(state, covariates=given), data.truth.states[cycle]))
    for source, loss, terms in (data, "likelihood", likelihoods), ([data], error, errors):
        found = first_window(kalman, source, sequences=2, window=9, burn_in=3, loss=loss)[0]
        assert_close(found, torch.stack(terms).mean())


def test_a_forecast_that_is_still_diffuse_is_not_scored():
    loss, gradients, _ = first_window(ta.KalmanFilter(model(**FITTED)), twin(model(**FITTED)), loss="crps", burn_in=0)
    assert torch.stack([loss, *gradients]).isfinite().all()


def test_a_later_part_of_a_twin_starts_from_the_state_and_not_the_field():
    plain, logged = (model(initial={"near_truth": 0.1}, transform=transform) for transform in (None, "log"))
    states, data = twin(plain).truth.states, twin(logged)
    assert_close(between(data, 5, 9, logged).truth.start, states[4])
    assert_close(side_by_side(data, 2, logged).truth.start[1], states[11])
    with pytest.raises(ValueError, match="includes the regression"):
        between(twin(world := model(initial={"near_truth": 0.1}, **FITTED)), 5, 9, world)


@pytest.mark.slow
@pytest.mark.parametrize("parts", [FITTED, {"transform": "log"}], ids=["both", "transform"])
def test_the_physics_alone_keep_the_regression_and_the_transform(parts):
    world = model(dynamics=ta.Hybrid(ta.AR1(0.5), ta.LocalNetwork(2), "correction"), **parts)
    result = ta.train(ta.Filter(world, 20), twin(world), validation=0.25, test=0.25, **QUICK | {"burn_in": 3})
    assert repr(result.baseline.model.regression) == repr(world.regression)
    assert result.summary["baseline"]["log_likelihood"] == pytest.approx(
        result.summary["scores"]["log_likelihood"], abs=3
    )


def test_a_weight_that_no_gradient_reaches_and_an_unfinished_training_are_reported():
    enkf = ta.Filter(model(initial={"mean": ta.Trained(1.0), "covariance": ta.Diagonal(1)}), 4)
    with pytest.warns(UserWarning, match="No gradient reached model.initial.mean"):
        first = ta.FilterTraining(enkf, RECORDS[0], burn_in=1)
        trainer(max_epochs=1).fit(first)
    for losses, expected in ([3, 2, 1.5], 1), ([3, 2, 1.9], 0), ([3, 1, 2.5, 1.5], 0):
        first.losses = losses
        assert len(first.cautions()) == expected
