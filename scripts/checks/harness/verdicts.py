"""How a check prints its claims."""


def verdict(passed: bool, claim: str) -> bool:
    print(f"{'PASS' if passed else 'FAIL'}  {claim}", flush=True)
    return bool(passed)


def guard(claim: str, *, holds: bool, limit: str, meets_goal: bool, goal: str) -> bool:
    """Judge a value that is known to miss its goal. It fails only if it is also past a limit near its recorded value.

    The table of known misses in docs/checks.md lists every use.
    """
    outcome = "met" if meets_goal else "missed"
    return verdict(holds or meets_goal, f"{claim} (limit: {limit}; goal: {goal}, {outcome})")
