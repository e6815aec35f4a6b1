//! What is to be mounted: `NAME`, or `NAME:/DIR` for one directory of that volume.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

#[derive(Clone)]
pub struct Source {
    pub volume: String,
    /// It is relative to the volume's root, and empty for the whole volume.
    pub directory: PathBuf,
}

impl FromStr for Source {
    type Err = &'static str;

    /// Also takes the form in the kernel's mount table, which starts with `weftfs:`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // In "weftfs:/dir", that word is the volume's name.
        let text = text.strip_prefix("weftfs:").filter(|it| !it.starts_with('/')).unwrap_or(text);
        let (volume, path) = text.split_once(':').unwrap_or((text, "/"));
        let names = || path.split('/').filter(|name| !matches!(*name, "" | "."));
        if !path.starts_with('/') || names().any(|name| name == "..") {
            return Err(
                "write the directory from the volume's top and without \"..\", as in home:/a/b",
            );
        }
        Ok(Self { volume: volume.to_owned(), directory: names().collect() })
    }
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.directory.as_os_str().is_empty() {
            true => write!(out, "{}", self.volume),
            false => write!(out, "{}:/{}", self.volume, self.directory.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_one_plain_form() {
        let plain = |text: &str| text.parse::<Source>().ok().map(|it| it.to_string());
        for (text, expected) in [
            ("weftfs:v", "v"),
            ("v:/", "v"),
            ("weftfs:v://a/./b:c/", "v:/a/b:c"),
            ("weftfs:/a", "weftfs:/a"),
            ("weftfs:weftfs:/a", "weftfs:/a"),
        ] {
            assert_eq!(plain(text).as_deref(), Some(expected));
        }
        assert_eq!(["v:a", "v:", "v:/a/../b"].map(plain), [None, None, None]);
    }
}
