//! Finding a time in a topic. Its rows are dated in the order of their offsets, so those are its index.

use std::ops::Range;

/// The lowest offset of `span` from which the next row is dated `since` or later. `next_time` gives that row's time.
pub fn bisect<E>(
    mut span: Range<i64>,
    since: i64,
    mut next_time: impl FnMut(i64) -> Result<Option<i64>, E>,
) -> Result<i64, E> {
    while !span.is_empty() {
        let middle = span.start.midpoint(span.end - 1);
        match next_time(middle)? {
            Some(time) if time < since => span.start = middle + 1,
            _ => span.end = middle,
        }
    }
    Ok(span.start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_among_a_billion_rows_takes_thirty_looks() {
        for (since, expected) in
            [(-5, 0), (0, 0), (7, 21), (333_333_333, 999_999_999), (i64::MAX, 1_000_000_000)]
        {
            let mut looks = 0;
            let found = bisect(0..1_000_000_000, since, |offset| {
                looks += 1;
                Ok::<_, ()>(Some(offset / 3))
            });
            assert!(found == Ok(expected) && looks <= 30, "{since}: {found:?} in {looks}");
        }
    }
}
