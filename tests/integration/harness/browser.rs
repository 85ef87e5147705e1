//! Headless Chromium, driven over its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{folder, wait_for};

/// Chromium reads commands from descriptor 3 and answers on 4. It ends when 3 closes.
const START: &str = r#"exec "$(command -v chromium || command -v chromium-browser || command -v google-chrome)" \
    --headless --no-sandbox --disable-gpu --disable-dev-shm-usage --disable-background-networking --no-proxy-server \
    --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --remote-debugging-pipe --user-data-dir="$PWD" \
    3<&0 4>&1 >/dev/null 2>&1"#;

pub struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Value,
    /// Exceptions and security violations on the page.
    pub errors: Vec<String>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = folder();
        let mut command = Command::new("sh");
        command.args(["-c", START]).current_dir(profile.path()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser =
            Self { child, answers, session: Value::Null, errors: Vec::new(), _profile: profile };
        let target = browser.send("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        let attach = json!({ "targetId": target, "flatten": true });
        browser.session = browser.send("Target.attachToTarget", attach)["sessionId"].take();
        browser.send("Runtime.enable", json!({}));
        browser.send("Log.enable", json!({}));
        browser.go(url);
        browser
    }

    pub fn go(&mut self, url: &str) {
        self.send("Page.navigate", json!({ "url": url }));
    }

    /// The value of a JavaScript expression, awaited if it is a promise.
    pub fn eval(&mut self, script: &str) -> Value {
        let call = json!({ "expression": script, "returnByValue": true, "awaitPromise": true });
        let mut answer = self.send("Runtime.evaluate", call);
        assert!(answer["exceptionDetails"].is_null(), "{script}: {answer}");
        answer["result"]["value"].take()
    }

    /// Waits until the element is visible, and shows `text`.
    #[track_caller]
    pub fn sees(&mut self, selector: &str, text: &str) {
        let script = format!(
            "[...document.querySelectorAll({})].some(e => e.checkVisibility() && e.innerText.includes({}))",
            json!(selector),
            json!(text)
        );
        wait_for(&format!("{text:?} in {selector}"), || self.eval(&script) == true);
    }

    /// Types into a field, and submits its form.
    pub fn submit(&mut self, selector: &str, text: &str) {
        let (selector, text) = (json!(selector), json!(text));
        self.eval(&format!(
            "{{ const e = document.querySelector({selector}); e.value = {text}; e.form.requestSubmit() }}"
        ));
    }

    fn send(&mut self, method: &str, params: Value) -> Value {
        let mut command = json!({ "id": 1, "method": method, "params": params });
        if !self.session.is_null() {
            command["sessionId"] = self.session.clone();
        }
        write!(self.child.stdin.as_ref().unwrap(), "{command}\0")
            .expect("Chromium, which `tests/run` installs");
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium ended; `tests/run` installs it");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == 1 {
                return message["result"].take();
            }
            if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
            {
                self.errors.push(message["params"].to_string());
            }
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.child.wait();
    }
}
