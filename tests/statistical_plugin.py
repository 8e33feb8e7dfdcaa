"""The pytest plugin that runs every test with the fixture `trial` as a statistical test (see trials.py)."""

import pytest
import trials

_N_COLLECTED = pytest.StashKey[int]()


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=1, help="the seed of the statistical tests (default: 1)")
    parser.addoption("--second-look", action="store_true", help="start statistical tests at their larger sample")


def pytest_configure(config):
    config.addinivalue_line("markers", "statistical: the outcome depends on random draws; set by the fixture `trial`")
    config.stash[_N_COLLECTED] = 0


def pytest_itemcollected(item):
    """Tests are counted before any is deselected, and every worker of pytest-xdist collects them all."""
    if "trial" in getattr(item, "fixturenames", ()):
        item.add_marker("statistical")
        item.config.stash[_N_COLLECTED] += 1


@pytest.fixture
def trial(request):
    if (n := request.config.stash[_N_COLLECTED]) > trials.MOST_TESTS:
        pytest.fail(f"{n} statistical tests share a budget that is divided by {trials.MOST_TESTS}. Raise MOST_TESTS.")
    found = trials.Trial(f"{request.node.path.name}::{request.node.name}", request.config.getoption("seed"))
    if request.config.getoption("second_look"):
        found.start_second_look()
    return found


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A second look calls the test again, with the same fixtures."""
    yield
    if (found := getattr(item, "funcargs", {}).get("trial")) is None:
        return
    if found.effort == 1 and found.is_suspicious():
        found.start_second_look()
        item.runtest()
    item.user_properties.append(("trial", (len(found.p_values), len(found.conditions), int(found.effort > 1))))
    if faults := found.faults():
        pytest.fail("\n".join([f"With --seed {item.config.getoption('seed')}, at the second look:", *faults[:20]]))


def _rows_of(report):
    return [row for name, row in getattr(report, "user_properties", ()) if name == "trial"]


def pytest_terminal_summary(terminalreporter):
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    rows = {each.nodeid: row for each in reports for row in _rows_of(each)}
    if not rows:
        return
    n_p_values, n_conditions, n_second = map(sum, zip(*rows.values(), strict=True))
    terminalreporter.write_line(
        f"{len(rows)} statistical tests: {n_p_values} p-values, {n_conditions} conditions, {n_second} second looks"
    )
    if not terminalreporter.config.getoption("second_look"):
        for test, (*_, looked_again) in rows.items():
            if looked_again:
                terminalreporter.write_line(f"  second look: {test}")
