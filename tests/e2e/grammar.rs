//! Generated forms of YAML, which must mean to glhook what they mean to the real kubectl.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use fastrand::Rng;
use serde_json::Value;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::process::{Scratch, output};
use testbed::tools::Tool;

use crate::world::{GLHOOK, SHOP};

const FILES: usize = 1500;

const WORDS: &[&str] = &[
    "builds",
    "a b",
    "yes",
    "No",
    "~",
    "null",
    "1",
    "0x1F",
    "0o7",
    "017",
    "1_0",
    "1e3",
    ".5",
    "-",
    "+1",
    "1:30",
    "2026-01-02",
    "=",
    "<<",
    "한글",
    "🙂",
    "\u{a0}",
    ":",
    ": ",
    "#",
    " #",
    ",",
    "[",
    "]",
    "{",
    "}",
    "'",
    "''",
    "\"",
    "\\",
    "\\n",
    "\\x41",
    "\\u00e9",
    "\\/",
    "\\'",
    "*",
    "&",
    "!",
    "%",
    "@",
    "`",
    "?",
    "|",
    ">",
    "\t",
    " ",
    "\n",
    "\n ",
    "\n  ",
    "\n    ",
    "\n\n    ",
    "\n\t",
    "\u{85}",
    "\u{2028}",
];

/// What stands before and after the words.
const STYLES: &[(&str, &str)] = &[
    ("", ""),
    ("", ""),
    ("'", "'"),
    ("\"", "\""),
    ("|\n    ", ""),
    ("|-\n    ", "\n"),
    ("|+\n    ", "\n"),
    (">\n    ", ""),
    (">2-\n    ", ""),
    ("!!str ", ""),
    ("&anchor ", ""),
    ("\n    ", ""),
];

fn pick<T: Copy>(random: &mut Rng, options: &[T]) -> T {
    options[random.usize(..options.len())]
}

fn text(random: &mut Rng) -> String {
    let (before, after) = pick(random, STYLES);
    format!("{before}{}{after}", String::from_iter((0..random.usize(1..4)).map(|_| pick(random, WORDS))))
}

fn events(random: &mut Rng) -> String {
    let mut gap = || pick(random, &["", " ", " ", "\t", "\n", "\n  ", "\n    ", " # why\n    "]);
    match gap() {
        "\n  " => format!("\n  - push{}\n  - note", gap()),
        "\n    " => format!("\n    -{}push\n    - 'note'", gap()),
        _ => format!("[{}push{},{}\"note\"{}]", gap(), gap(), gap(), gap()),
    }
}

fn manifest(name: usize, random: &mut Rng) -> String {
    let (field, value) = match random.u8(..6) {
        0 => ("events", events(random)),
        1 => {
            ("enableSslVerification", pick(random, &["no", "Off", "N", "FALSE", "nO", "'no'", "0", "!!bool no"]).into())
        }
        _ => ("description", text(random)),
    };
    let start = pick(random, &["", "", "---\n", "--- # first\n", "\u{feff}", "# note\n\n"]);
    let gap = pick(random, &[" ", " ", " ", "\t", "   "]);
    let end = pick(random, &["\n", "\n", "", " \n", "\t\n", "# note\n", " # note\n", "\n...\n", "\n---\n"]);
    let text = format!(
        "{start}apiVersion: glhook.dev/v1alpha1\nkind: ProjectWebhook\nmetadata: {{name: f{name}}}\nspec:\n  \
         project: {SHOP}\n  url: https://a.test/\n  {field}:{gap}{value}{end}"
    );
    if random.u8(..5) == 0 { text.replace('\n', "\r\n") } else { text }
}

/// For each file that is not refused, by its name, the changes that it plans.
fn meanings(folder: &Path, gitlab: &GitLab) -> BTreeMap<String, Value> {
    loop {
        let mut plan = Command::new(GLHOOK);
        plan.args(["plan", "-ojson", "--requests-per-second=1000000", "--gitlab-url", gitlab.url(), "-f"]).arg(folder);
        let plan: Value = serde_json::from_str(&output(plan.env("GITLAB_TOKEN", TOKEN), "").unwrap().stdout).unwrap();
        let Some(errors) = plan["errors"].as_array() else {
            let meaning =
                |hook: &Value| (hook["object"].as_str().unwrap().replace("default/", ""), hook["changes"].clone());
            return plan["hooks"].as_array().unwrap().iter().map(meaning).collect();
        };
        // A file can have several.
        errors.iter().for_each(|error| drop(std::fs::remove_file(error["file"].as_str().unwrap())));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_means_what_it_means_to_kubectl() {
    let gitlab = GitLab::start().await.unwrap();
    gitlab.state().add_project(SHOP);
    let (written, converted, mut random) = (Scratch::new().unwrap(), Scratch::new().unwrap(), Rng::with_seed(1));
    let files = BTreeMap::from_iter((0..FILES).map(|number| (format!("f{number}"), manifest(number, &mut random))));
    for (name, text) in &files {
        written.write(&format!("{name}.yaml"), text).unwrap();
    }

    let mut kubectl = Command::new(Tool::Kubectl.path().unwrap());
    kubectl.args(["label", "--local", "a=b", "-ojson", "-f"]).arg(written.path()).env("KUBECONFIG", "/dev/null");
    let read = output(&mut kubectl, "").unwrap();
    for object in serde_json::Deserializer::from_str(&read.stdout).into_iter::<Value>().map(Result::unwrap) {
        let name = object["metadata"]["name"].as_str().unwrap();
        if !read.stderr.contains(&format!("/{name}.yaml")) {
            converted.write(&format!("{name}.json"), object.to_string()).unwrap();
        }
    }

    let (ours, kubectls) = (meanings(written.path(), &gitlab), meanings(converted.path(), &gitlab));
    let differing = files.iter().filter(|(name, _)| ours.get(*name) != kubectls.get(*name));
    let describe = |(name, text): (&String, &String)| {
        format!("{text:?}\n  glhook: {:?}\n  kubectl: {:?}", ours.get(name), kubectls.get(name))
    };
    let differences = Vec::from_iter(differing.map(describe));
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!((FILES / 3..FILES * 9 / 10).contains(&ours.len()), "{} were read", ours.len());
}
