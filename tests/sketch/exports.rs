//! A reloaded sketch behaves like the original. Forged exports are tested beside the code that
//! reads them.

use fastrand::Rng;
use serde_json::json;
use topkd::sketch::{Algorithm, ErrorKind, Sketch};

use crate::support::*;

/// Cycles through the algorithms by seed, and sometimes adds a window where the algorithm allows
/// one.
pub fn any_sketch(seed: u64, rng: &mut Rng) -> Sketch {
    let algorithm = Algorithm::ALL[seed as usize % Algorithm::ALL.len()];
    let plain = json!({"algorithm": algorithm, "capacity": 1 + skewed(rng, 70), "seed": seed});
    let mut windowed = plain.clone();
    let clock = ["server", "event"][rng.usize(..2)];
    windowed["window"] = json!({"span": "5s", "step": "1s", "clock": clock});
    let windowed = Sketch::new(&spec(windowed)).ok().filter(|_| rng.bool());
    windowed.unwrap_or_else(|| sketch(plain))
}

#[test]
fn a_reloaded_sketch_behaves_exactly_like_the_original() {
    for seed in 0..210 {
        let mut rng = Rng::with_seed(seed);
        let mut original = any_sketch(seed, &mut rng);
        let deletes = Deletes::Excessive.allowed_by(original.spec().algorithm);
        let mut reloaded = original.clone();
        for now_ms in (0..8).map(|round| round * 900) {
            reloaded = Sketch::import(&reloaded.export()).unwrap();
            let len = skewed(&mut rng, 400) as usize;
            let batch = batch(&stream(&mut rng, len, deletes));
            let merges = rng.u8(..5) == 0;
            for sketch in [&mut original, &mut reloaded] {
                sketch.apply(&batch, now_ms).unwrap();
                if merges {
                    sketch.merge(&sketch.clone()).unwrap();
                }
            }
            assert!(reloaded.export() == original.export(), "seed {seed}");
            assert_eq!(reloaded.stats(now_ms), original.stats(now_ms), "seed {seed}");
            assert_eq!(reloaded.top_k(20), original.top_k(20), "seed {seed}");
        }
    }
}

#[test]
fn every_cut_and_every_flipped_bit_is_rejected() {
    let export = fed(sized(Algorithm::Filtered, 2), &events("a:9 b:5 c d b:-1")).export();
    let cuts = (0..export.len()).map(|len| export[..len].to_vec());
    let flips = (0..export.len() * 8).map(|bit| {
        let mut flipped = export.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        flipped
    });
    for damaged in cuts.chain(flips) {
        assert_eq!(Sketch::import(&damaged).unwrap_err().kind(), ErrorKind::InvalidExport);
        assert!(Sketch::import_bound(&damaged).is_err());
    }
}

#[test]
fn a_newer_version_is_rejected_with_its_cause() {
    let mut export = sized(Algorithm::Filtered, 2).export();
    export[1] = 2;
    assert!(Sketch::import(&export).unwrap_err().to_string().contains("format version 2"));
}
