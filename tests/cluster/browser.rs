//! Opens a page in a headless Chromium, and asks it what it shows.

use std::fs;
use std::path::Path;
use std::process::Command;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
    --disable-background-networking --disable-component-update --allow-file-access-from-files \
    --dump-dom";

/// The value of a JavaScript `expression`, in which `page` is the document at `path` as laid out
/// in a window `width` pixels wide. `CHROMIUM` names the browser if it isn't `chromium`.
pub fn evaluate(path: &Path, width: u32, expression: &str) -> serde_json::Value {
    // The page allows no script of its own, so a script in a frame around it inspects it.
    let scratch = tempfile::tempdir().unwrap();
    let frame = format!(
        "<script>function look(page) {{
            document.body.textContent = new TextEncoder().encode(JSON.stringify({expression}));
        }}</script>
        <body><iframe width={width} src='file://{}' onload='look(contentDocument)'></iframe>",
        path.display()
    );
    fs::write(scratch.path().join("frame.html"), frame).unwrap();
    let mut browser = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    browser.args(FLAGS.split_whitespace());
    browser.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    browser.arg(format!("--user-data-dir={}/profile", scratch.path().display()));
    browser.arg(format!("file://{}/frame.html", scratch.path().display()));
    let output = browser.output().expect("this test needs Chromium");
    let dom = String::from_utf8_lossy(&output.stdout);
    let body = dom.split_once("<body>").and_then(|(_, rest)| rest.split_once("</body>"));
    let bytes: Option<Vec<u8>> =
        body.and_then(|(body, _)| body.split(',').map(|it| it.trim().parse().ok()).collect());
    let bytes = bytes.unwrap_or_else(|| panic!("the browser gave {output:?}"));
    serde_json::from_slice(&bytes).unwrap()
}
