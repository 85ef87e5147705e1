//! The proof that stored pieces and raw parts cover a range once each.

use super::{Range, coalesce};

/// Stored pieces that lie inside a range and do not overlap. Every other instant is read raw.
///
/// A read is only ever built from a `Tiling`, which yields both what is read from storage and what the raw
/// branch leaves out. The two therefore cannot disagree.
#[derive(Clone, Debug)]
pub struct Tiling<T> {
    pieces: Vec<T>,
}

impl<T: AsRef<Range>> Tiling<T> {
    /// `None` if a piece is empty, overlaps another or reaches outside `within`.
    pub fn new(within: Range, mut pieces: Vec<T>) -> Option<Self> {
        pieces.sort_by_key(|piece| *piece.as_ref());
        let mut at = within.start;
        for range in pieces.iter().map(AsRef::as_ref) {
            if range.is_empty() || range.start < at || range.end > within.end {
                return None;
            }
            at = range.end;
        }
        Some(Self { pieces })
    }

    pub fn pieces(&self) -> &[T] {
        &self.pieces
    }

    /// What the raw branch must leave out, in order.
    pub fn stored(&self) -> Vec<Range> {
        coalesce(self.pieces.iter().map(|piece| *piece.as_ref()))
    }
}

impl AsRef<Range> for Range {
    fn as_ref(&self) -> &Range {
        self
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn pieces_and_raw_parts_cover_each_instant_once_or_are_refused(
            (start, length) in (0..20i64, 0..90i64),
            pieces in proptest::collection::vec((0..100i64, 0..15i64), 0..5),
        ) {
            let range = Range::new(start, start + length);
            let pieces: Vec<_> = pieces.into_iter().map(|(at, length)| Range::new(at, at + length)).collect();
            let holding = |ranges: &[Range], at| ranges.iter().filter(|r| r.start <= at && at < r.end).count();
            let sound = pieces.iter().all(|piece| !piece.is_empty())
                && (0..120).all(|at| holding(&pieces, at) <= holding(&[range], at));

            let tiling = Tiling::new(range, pieces);
            prop_assert_eq!(tiling.is_some(), sound);
            if let Some(tiling) = tiling {
                let raw = range.minus(tiling.stored());
                for at in 0..120 {
                    prop_assert_eq!(holding(tiling.pieces(), at) + holding(&raw, at), holding(&[range], at));
                }
            }
        }
    }
}
