//! Numbers of bytes, as people write and read them.

use std::str::FromStr;

use crate::args::Parsed;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

pub fn size(bytes: u64) -> String {
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => {
            format!("{:.1} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power as usize])
        }
    }
}

/// Bytes, or a whole number of a unit. `K` and `KB` stand for `KiB`, and so on.
pub fn parse(text: &str) -> Parsed<u64> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let is_named = |name: &&str| {
        ["", *name, &name[..1], &name.replace('i', "")]
            .iter()
            .any(|it| it.eq_ignore_ascii_case(unit.trim()))
    };
    let bytes = number.parse::<u64>().ok().zip(UNITS.iter().position(is_named));
    let bytes = bytes.and_then(|(number, power)| number.checked_mul(1 << (10 * power)));
    bytes.ok_or_else(|| "write a size such as 4096, 64KiB or 500GiB".to_owned())
}

/// A size, or `none`.
#[derive(Clone, Copy)]
pub struct Limit(pub Option<u64>);

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        Ok(Self(if text == "none" { None } else { Some(parse(text)?) }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_binary_units_and_never_overflow() {
        let read = ["7", "7B", "2KiB", "3 mib", "1G"].map(|text| parse(text).unwrap());
        assert_eq!(read, [7, 7, 2048, 3 << 20, 1 << 30]);
        for text in ["", "KiB", "-1", "1.5G", "1 bit", "16EiB", "1é"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
