//! Numbers and lists, formatted for people.

use std::fmt::Display;

use crate::history::Tally;

/// Formats a number to about three significant digits.
pub(crate) fn number(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().take_while(|limit| value < **limit).count();
    if value == 0.0 { "0".to_owned() } else { format!("{value:.decimals$}") }
}

pub(crate) fn time(ms: f64) -> String {
    if ms < 1000.0 { format!("{} ms", number(ms)) } else { format!("{} s", number(ms / 1000.0)) }
}

/// Formats a time that is a round number, without trailing zeros.
pub(crate) fn round_time(ms: f64) -> String {
    let (value, unit) = if ms < 1000.0 { (ms, "ms") } else { (ms / 1000.0, "s") };
    format!("{} {unit}", (value * 1000.0).round() / 1000.0)
}

pub(crate) fn size(bytes: usize) -> String {
    if bytes < 1 << 20 { format!("{} KiB", bytes >> 10) } else { format!("{} MiB", bytes >> 20) }
}

/// Formats a share, which is never rounded to 0% or 100%.
pub(crate) fn percent(tally: Tally) -> String {
    match tally.share() {
        None => "-".to_owned(),
        Some(share) if tally.found == 0 || tally.found == tally.of => format!("{}%", share * 100.0),
        Some(share) => format!("{:.0}%", (share * 100.0).clamp(1.0, 99.0)),
    }
}

/// Joins items as in "a, b and c".
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    match items.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => items.concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_never_makes_some_into_none_or_all() {
        let percents = [0, 1, 500, 999, 1000].map(|found| percent(Tally { found, of: 1000 }));
        assert_eq!(percents, ["0%", "1%", "50%", "99%", "100%"]);
        assert_eq!(
            [0.0123, 1.234, 123.4, 12340.0].map(time),
            ["0.012 ms", "1.23 ms", "123 ms", "12.3 s"]
        );
    }
}
