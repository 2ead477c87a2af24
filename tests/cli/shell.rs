//! A GitLab with one project, and the binary pointed at it.

use std::process::Command;

use serde_json::{Value, json};
use testbed::gitlab::{GitLab, TOKEN, Token};
use testbed::kubernetes::resource;
use testbed::process::{Output, Scratch, output};

pub const GLHOOK: &str = env!("CARGO_BIN_EXE_glhook");
pub const SHOP: &str = "acme/shop";

/// A ProjectWebhook on the shop, as a line of JSON. `more` is a merge patch of its spec.
pub fn webhook(name: &str, more: Value) -> String {
    let mut spec = json!({"project": SHOP, "url": "https://ci.test/hook"});
    testbed::merge_patch(&mut spec, &more);
    format!("{}\n", resource("ProjectWebhook", name, spec))
}

pub struct Shell {
    pub gitlab: GitLab,
    pub folder: Scratch,
    pub token: &'static str,
}

impl Shell {
    pub async fn new() -> Self {
        Self::on(GitLab::start().await.unwrap())
    }

    pub fn on(gitlab: GitLab) -> Self {
        gitlab.state().add_project(SHOP);
        Self { gitlab, folder: Scratch::new().unwrap(), token: TOKEN }
    }

    pub fn set_token(&self, token: Token) {
        self.gitlab.state().tokens.insert(self.token.into(), token);
    }

    /// `args` are split at spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(GLHOOK);
        command.args(args.split(' ')).current_dir(self.folder.path()).env_clear();
        command.env("GITLAB_URL", self.gitlab.url()).env("GITLAB_TOKEN", self.token);
        // Only the tests in `replacement.rs` wait for retired hooks.
        command.env("GLHOOK_DRAIN_PERIOD", "0s");
        command
    }

    /// Runs it, and checks its exit code and that no secret or control character shows.
    #[track_caller]
    pub fn run(&self, args: &str, stdin: &str, code: i32) -> Output {
        let output = output(&mut self.command(args), stdin).unwrap();
        assert_eq!(output.code, Some(code), "{output:?}");
        for text in [&output.stdout, &output.stderr] {
            assert!(!text.contains("s3cr3t") && !text.contains("glpat-"), "{text}");
            assert!(
                !text.contains(|shown: char| shown != '\n' && shown.is_control() || shown == '\u{202e}'),
                "{text:?}"
            );
        }
        output
    }

    #[track_caller]
    pub fn json(&self, args: &str, stdin: &str, code: i32) -> Value {
        serde_json::from_str(&self.run(&format!("{args} --output json"), stdin, code).stdout).unwrap()
    }

    pub fn writes(&self) -> usize {
        self.gitlab.take_calls().iter().filter(|call| call.is_write()).count()
    }
}
