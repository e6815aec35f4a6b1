//! The HTTP API, through curl.

use std::fs;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::Rig;

/// `weftfs serve` with TLS, until it is dropped.
struct Api<'a> {
    rig: &'a Rig,
    url: String,
}

impl<'a> Api<'a> {
    fn start(rig: &'a Rig) -> Self {
        fs::write(rig.path("ca.pem"), rig.run("credential authority")).unwrap();
        let report = rig.run("serve 127.0.0.1:0 --name localhost --daemon --pid-file http.pid");
        Self { rig, url: report.trim().strip_prefix("serving ").unwrap().to_owned() }
    }

    /// Returns the status, the entity tag and the body. `request` is a method, a path and perhaps a
    /// header.
    fn call(&self, token: &str, request: &str, body: &str) -> (u16, String, String) {
        let (mut words, mut curl) = (request.splitn(3, ' '), Command::new("curl"));
        curl.current_dir(self.rig.path("")).args([
            "-sS",
            "--noproxy",
            "*",
            "--cacert",
            "ca.pem",
            "--oauth2-bearer",
            token.trim(),
        ]);
        curl.args([
            "-w",
            "\n%header{etag}\n%{http_code}",
            "--data-binary",
            body,
            "-X",
            words.next().unwrap(),
        ]);
        curl.arg(format!("{}{}", self.url, words.next().unwrap()))
            .args(words.flat_map(|it| ["-H", it]));
        let output = String::from_utf8(curl.output().unwrap().stdout).unwrap();
        let parts: Vec<_> = output.rsplitn(3, '\n').collect();
        (parts[0].parse().unwrap(), parts[1].to_owned(), parts[2].to_owned())
    }

    fn json(&self, token: &str, request: &str, body: &str) -> Value {
        serde_json::from_str(&self.call(token, request, body).2).unwrap()
    }
}

impl Drop for Api<'_> {
    fn drop(&mut self) {
        self.rig.signal("http.pid", Signal::TERM);
    }
}

#[test]
#[ignore = "needs curl"]
fn the_api_manages_the_cluster_swaps_keys_by_their_tags_and_limits_a_token_to_its_credential() {
    let rig = Rig::empty();
    rig.run("local start cluster --nodes 3");
    let (api, owner) = (Api::start(&rig), &rig.run("credential token"));
    let status = |token: &str, request: &str, body: &str| api.call(token, request, body).0;
    assert_eq!(status(owner, "PUT /v1/nodes/2/labels", r#"{"site":"a"}"#), 204);
    assert_eq!(api.json(owner, "GET /v1/sites", "")[0]["nodes"], json!([2]));
    assert_eq!(status(owner, "PUT /v1/volumes/v", r#"{"sites":["a"]}"#), 409);
    assert_eq!(status(owner, "PUT /v1/volumes/v", r#"{"colour":1}"#), 400);
    assert_eq!(
        api.json(owner, "PUT /v1/volumes/v", r#"{"code":"1+1","compression":"lz4"}"#)["code"],
        "1+1"
    );
    for (member, cause) in [("code", "can't be changed"), ("colour", "is not a setting")] {
        let refusal = api.call(owner, "PATCH /v1/volumes/v", &json!({ member: "2+1" }).to_string());
        assert!(refusal.0 == 400 && refusal.2.contains(cause), "{refusal:?}");
    }
    let changed = api.json(owner, "PATCH /v1/volumes/v", r#"{"versions":5}"#);
    assert_eq!((&changed["compression"], &changed["versions"]), (&json!("lz4"), &json!("5")));
    assert_eq!(
        ["DELETE", "GET"].map(|it| status(owner, &format!("{it} /v1/volumes/v"), "")),
        [204, 404]
    );

    assert_eq!(status(owner, "PUT /v1/keyspaces/k", r#"{"versions":"all"}"#), 201);
    let key = |method: &str, rest: &str, body| {
        api.call(owner, &format!("{method} /v1/keyspaces/k/keys/a/%FF{rest}"), body)
    };
    let (created, first, _) = key("PUT", " If-None-Match: *", "1");
    assert_eq!((created, key("PUT", " If-None-Match: *", "x").0), (204, 412));
    assert_eq!(key("GET", "", ""), (200, first.clone(), "1".to_owned()));
    assert_eq!(key("GET", &format!(" If-None-Match: {first}"), "").0, 304);
    let (_, second, _) = key("PUT", &format!(" If-Match: {first}"), "2");
    for (method, tag) in
        [("PUT", &first[..]), ("DELETE", &first), ("PUT", "junk"), ("PUT", &format!("W/{second}"))]
    {
        assert_eq!(key(method, &format!(" If-Match: {tag}"), "x").0, 412, "{method} {tag}");
    }
    assert_eq!(key("GET", &format!("?version={}", first.trim_matches('"')), "").2, "1");
    let listing = json!({ "entries": [{ "key": "a/%FF", "value": "Mg==" }], "next": null });
    assert_eq!(api.json(owner, "GET /v1/keyspaces/k/keys?prefix=a%2F", ""), listing);
    assert_eq!(
        [key("DELETE", &format!(" If-Match: {second}"), "").0, key("GET", "", "").0],
        [204, 404]
    );
    assert_eq!(key("POST", "", "tail").2, "{\"length\":4}\n");
    fs::write(rig.path("large"), vec![0; (4 << 20) + 1]).unwrap();
    assert_eq!(key("PUT", "", "@large").0, 413);

    rig.run("credential create reader reader.toml --volume k --access read-only");
    let reader = &rig.run("credential token --cluster reader.toml");
    let requests = [
        "GET /v1/keyspaces/k/keys",
        "PUT /v1/keyspaces/k/keys/a",
        "DELETE /v1/keyspaces/k",
        "PUT /v1/volumes/w",
    ];
    assert_eq!(requests.map(|it| status(reader, it, "")), [200, 403, 403, 403]);
    rig.run("credential revoke reader");
    let mistyped = format!("0{}", &reader[1..]);
    assert_eq!([reader, &mistyped, "none"].map(|it| status(it, "GET /v1/status", "")), [401; 3]);

    for (path, methods) in api.json("none", "GET /openapi.json", "")["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().filter(|it| *it != "parameters") {
            let request = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            assert_eq!(status("none", &request, ""), 401, "{request}");
        }
    }
}

#[test]
#[ignore = "needs curl"]
fn a_listed_key_in_a_url_leads_to_that_key_alone() {
    let rig = Rig::with(1, "1+0");
    rig.run("kv create k");
    // The keys in order, each with the form in which it is listed.
    let keys = [
        ("%2e", "%252e"),
        (".", "?key=."),
        ("..", "?key=.."),
        ("...", "..."),
        ("../../k", "..%2F..%2Fk"),
        ("./b", ".%2Fb"),
        ("/", "%2F"),
        ("/b", "%2Fb"),
        ("?key=b", "%3Fkey%3Db"),
        ("a/..", "a%2F.."),
        ("a/../b", "a%2F..%2Fb"),
        ("a//b", "a%2F%2Fb"),
        ("a/b.c", "a/b.c"),
        ("b#c", "b%23c"),
        ("b/", "b%2F"),
    ];
    for key in keys.iter().map(|(key, _)| *key).chain(["b"]) {
        rig.run(&format!("kv put k {key} {key}"));
    }
    let (api, token) = (Api::start(&rig), &rig.run("credential token"));
    let call =
        |method, rest: &str| api.call(token, &format!("{method} /v1/keyspaces/k/keys{rest}"), "");
    let page = |query: &str| api.json(token, &format!("GET /v1/keyspaces/k/keys?{query}"), "");
    let all = page("");
    let listed = all["entries"].as_array().unwrap().iter().map(|it| it["key"].as_str().unwrap());
    assert_eq!(Vec::from_iter(listed.filter(|it| *it != "b")), keys.map(|(_, listed)| listed));
    let next = page("limit=2")["next"].as_str().unwrap().to_owned();
    assert_eq!(page(&format!("from={next}"))["entries"][0]["key"], "?key=..");

    assert_eq!(["/", "/.", "/b?key=b"].map(|rest| call("DELETE", rest).0), [400; 3]);
    assert_eq!(call("GET", "/a//b").2, "a//b");
    for (key, listed) in keys {
        assert_eq!(call("GET", &format!("/{listed}")).2, key);
        assert_eq!(call("DELETE", &format!("/{listed}")).0, 204);
    }
    assert_eq!(rig.run("kv scan k --keys-only"), "b\n");
}

#[test]
#[ignore = "needs curl"]
fn a_range_or_a_condition_is_never_ignored() {
    let rig = Rig::with(1, "1+0");
    rig.run("kv create k");
    rig.run("kv put k a whole");
    let (api, token) = (Api::start(&rig), &rig.run("credential token"));
    let run = |steps: &[(&str, &str, u16)]| {
        for (request, body, status) in steps {
            assert_eq!(api.call(token, request, body).0, *status, "{request}");
        }
    };
    run(&[
        ("PUT /v1/keyspaces/k/keys/a Content-Range: bytes 1-2/5", "xx", 400),
        ("POST /v1/keyspaces/k/keys/a Content-Range: bytes 1-2/5", "xx", 400),
        ("DELETE /v1/keyspaces/k If-Match: \"1\"", "", 412),
        ("DELETE /v1/keyspaces/k If-None-Match: *", "", 412),
        ("DELETE /v1/volumes/vol If-Match: \"1\"", "", 412),
        ("DELETE /v1/volumes/vol If-None-Match: *", "", 412),
        ("PATCH /v1/volumes/vol If-Match: \"1\"", r#"{"versions":5}"#, 412),
        ("PUT /v1/volumes/new If-Match: *", "", 412),
        ("PUT /v1/keyspaces/new If-Match: *", "", 412),
        ("PUT /v1/nodes/1/labels If-Match: \"1\"", r#"{"site":"a"}"#, 412),
        ("GET /v1/volumes/new", "", 404),
    ]);
    assert_eq!(api.call(token, "GET /v1/keyspaces/k/keys/a", "").2, "whole");
    assert_eq!(api.json(token, "GET /v1/volumes/vol", "")["versions"], "off");
    assert_eq!(api.json(token, "GET /v1/sites", ""), json!([]));
    run(&[
        ("PUT /v1/keyspaces/new If-None-Match: *", "", 201),
        ("PUT /v1/keyspaces/new If-None-Match: *", "", 409),
        ("PATCH /v1/volumes/vol If-Match: *", r#"{"versions":5}"#, 200),
        ("DELETE /v1/keyspaces/new If-Match: *", "", 204),
        ("DELETE /v1/keyspaces/new If-Match: *", "", 404),
    ]);
}
