//! Headless Chromium, driven through WebDriver. It resolves no name, so it reaches only our own servers.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use crate::{Daemon, Run, Scratch, has_tool, wait_for};

const FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
];

pub fn has_browser() -> bool {
    has_tool("chromedriver") && has_tool("curl")
}

#[derive(Debug)]
pub struct Browser {
    session: String,
    _driver: Daemon,
    scratch: Scratch,
}

fn curl(method: &str, url: &str) -> Command {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--show-error", "--noproxy", "*", "--max-time", "120", "--request", method, url]);
    curl
}

impl Browser {
    pub fn start() -> Self {
        let (scratch, address) =
            (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={}", address.port())).env("HOME", scratch.folder("home"));
        let driver = Daemon::start(&mut command, &scratch.path("driver.log"));
        wait_for("chromedriver", || TcpStream::connect(address).map_err(|error| error.to_string()));
        let mut flags = Vec::from(FLAGS.map(String::from));
        flags.push(format!("--user-data-dir={}", scratch.folder("profile").display()));
        // Chromium does not start as root with its sandbox.
        flags.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".to_owned()));
        let options =
            json!({"args": flags, "prefs": {"download.default_directory": scratch.folder("downloads")}});
        let wishes = json!({"acceptInsecureCerts": true, "goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}});
        let mut browser = Self { session: format!("http://{address}/session"), _driver: driver, scratch };
        let id = browser.post("", json!({"capabilities": {"alwaysMatch": wishes}}))["sessionId"].take();
        browser.session += &format!("/{}", id.as_str().unwrap());
        browser
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let answer = curl("POST", &format!("{}{path}", self.session))
            .args(["--data", &body.to_string()])
            .json()["value"]
            .take();
        assert!(answer.get("error").is_none(), "{path} {body}: {}", answer["message"]);
        answer
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    /// The value of a JavaScript expression on the page.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Waits until the page has loaded and shows these words, and gives all that it shows.
    #[track_caller]
    pub fn shows(&self, words: &str) -> String {
        wait_for(&format!("a page with {words:?}"), || {
            let text = self.evaluate("document.readyState == 'complete' ? document.body.innerText : ''");
            let text = text.as_str().unwrap().to_owned();
            if text.contains(words) { Ok(text) } else { Err(text) }
        })
    }

    /// Sends keys to the first element that the XPath finds. A line feed is Enter.
    #[track_caller]
    pub fn press(&self, xpath: &str, keys: &str) {
        let found = self.post("/element", json!({"using": "xpath", "value": xpath}));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/value"), json!({"text": keys.replace('\n', "\u{e007}")}));
    }

    /// Waits for a finished download whose name ends so.
    pub fn download(&self, ending: &str) -> PathBuf {
        wait_for("a download", || {
            let mut files =
                self.scratch.folder("downloads").read_dir().unwrap().flatten().map(|entry| entry.path());
            files
                .find(|path| {
                    path.to_string_lossy().ends_with(ending)
                        && path.metadata().is_ok_and(|file| file.len() > 0)
                })
                .ok_or_else(String::new)
        })
    }

    pub fn set_size(&self, width: u64, height: u64) {
        let size = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.post("/goog/cdp/execute", json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": size}));
    }

    /// A PNG in Base64.
    pub fn screenshot(&self) -> String {
        curl("GET", &format!("{}/screenshot", self.session)).json()["value"].as_str().unwrap().to_owned()
    }

    /// What the browser has logged since the last call, such as a breach of a content security policy.
    pub fn complaints(&self) -> Vec<String> {
        let entries = self.post("/se/log", json!({"type": "browser"}));
        entries.as_array().unwrap().iter().map(|entry| entry["message"].to_string()).collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = curl("DELETE", &self.session).output();
    }
}
