"""The fast bootstrap as a stage of `infer` and `fit`. Its two methods are in search/fast_bootstrap/."""
