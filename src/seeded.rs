//! Seeds for the property tests and the simulation. `TEST_SEED` picks other cases than the usual ones.

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};

pub(crate) fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a whole number"))
}

pub(crate) fn check<S: Strategy>(strategy: S, property: impl Fn(S::Value)) {
    let seed = number_from_env("TEST_SEED", 1);
    println!("TEST_SEED={seed}");
    let config = Config { cases: 4000, rng_seed: RngSeed::Fixed(seed), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&strategy, |value| {
        property(value);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("TEST_SEED={seed}: {failure}"));
}
