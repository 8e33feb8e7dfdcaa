"""The long checks that verify.py and benchmark.py run, grouped by what they check."""
