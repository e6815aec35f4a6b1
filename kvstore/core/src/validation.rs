//! The checks of codes, engine names and the CPU.
//!
//! They fail with an [`Error`], and an `Error` can hold a [`Code`] or an [`EngineKind`]. So they are
//! here, above all three, and not beside their types.

use std::str::FromStr;

use crate::{Code, EngineKind, Error};

impl TryFrom<(u8, u8)> for Code {
    type Error = Error;

    fn try_from((k, m): (u8, u8)) -> Result<Self, Error> {
        let fits = (1..=32).contains(&k) && m <= 16;
        fits.then_some(Self { k, m }).ok_or_else(|| Error::BadCode(format!("{k}+{m}")))
    }
}

impl FromStr for Code {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = |(k, m): (&str, &str)| Some((k.trim().parse().ok()?, m.trim().parse().ok()?));
        let pair: Option<(u8, u8)> = text.split_once('+').and_then(parse);
        pair.ok_or_else(|| Error::BadCode(text.to_owned()))?.try_into()
    }
}

/// Fails if this build's coding routines use instructions that the CPU lacks.
pub fn check_cpu() -> Result<(), Error> {
    #[cfg(all(feature = "simd", target_arch = "x86_64"))]
    if !(is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2")) {
        return Err(Error::Cpu);
    }
    Ok(())
}

impl FromStr for EngineKind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_named = |kind: &Self| kind.to_string().eq_ignore_ascii_case(text.trim());
        let kind = Self::ALL.into_iter().find(is_named);
        kind.ok_or_else(|| Error::BadEngine(text.to_owned()))
    }
}
