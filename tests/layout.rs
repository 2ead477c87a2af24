//! The shape of the source: imports go down the layers, and the controller meets the world through its `Environment`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::Visit;
use syn::{Item, UseTree};
use testbed::in_repo;

type ModulePath = Vec<String>;

/// The modules of `src`, from the lowest layer to the highest. `docs/architecture.md` describes each.
const LAYERS: &[&[&str]] = &[
    &["credentials", "daemon", "utf_decoding", "fair_queue", "http_server"],
    &["sanitize_text"],
    &["api"],
    &["gitlab"],
    &["engine"],
    &["discovery"],
    &["manifest", "controller", "relay"],
    &["cli"],
];

/// The same for `src/controller`.
const CONTROLLER_LAYERS: &[&[&str]] = &[
    &["conditions", "injected_io", "change_hashes", "object_key_and_task", "options"],
    &["queue", "connection_grants"],
    &["cache"],
    &["cluster"],
    &["access"],
    &["telemetry"],
    &["context"],
    &["connection", "delivery"],
    &["webhook", "set"],
    &["manager"],
];

/// The same for `src/cli`.
const CLI_LAYERS: &[&[&str]] = &[&["output"], &["redact", "retry"], &["args"], &["batch", "read_hooks"], &["commands"]];

#[derive(Default)]
struct Module {
    file: PathBuf,
    /// Each path that it names, as written.
    mentions: Vec<ModulePath>,
    /// What each name that it imports stands for, as written.
    imports: BTreeMap<String, ModulePath>,
}

impl Module {
    fn import(&mut self, mut path: ModulePath, tree: &UseTree) {
        match tree {
            UseTree::Path(step) => self.import([path, vec![step.ident.to_string()]].concat(), &step.tree),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.import(path.clone(), tree)),
            UseTree::Glob(_) => self.mentions.push(path),
            UseTree::Name(syn::UseName { ident }) | UseTree::Rename(syn::UseRename { ident, .. }) => {
                if ident != "self" {
                    path.push(ident.to_string());
                }
                let local_name = match tree {
                    UseTree::Rename(renamed) => renamed.rename.to_string(),
                    _ => path.last().unwrap().clone(),
                };
                self.imports.insert(local_name, path.clone());
                self.mentions.push(path);
            }
        }
    }

    /// Returns each path that the module names, with a first segment that it has imported spelt out in full.
    fn full_paths(&self) -> impl Iterator<Item = ModulePath> {
        self.mentions.iter().map(|path| match self.imports.get(&path[0]) {
            Some(imported) if imported[0] != path[0] => [imported, &path[1..]].concat(),
            _ => path.clone(),
        })
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        match item {
            // Only tests are modules within a file, or are compiled on a condition.
            Item::Mod(module) if module.content.is_some() || !module.attrs.is_empty() => {}
            Item::Mod(module) => self.mentions.push(vec!["self".into(), module.ident.to_string()]),
            Item::Use(import) => self.import(Vec::new(), &import.tree),
            item => syn::visit::visit_item(self, item),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mentions.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

struct Crate(BTreeMap<ModulePath, Module>);

impl Crate {
    fn read(root: &Path) -> Self {
        let files = walkdir::WalkDir::new(root).into_iter().map(|entry| entry.unwrap().into_path());
        let read = |file: PathBuf| {
            let relative = file.strip_prefix(root).unwrap().with_extension("");
            let steps = relative.iter().map(|step| step.to_str().unwrap().to_owned());
            let mut module = Module { file: file.clone(), ..Module::default() };
            module.visit_file(&syn::parse_file(&std::fs::read_to_string(file).unwrap()).unwrap());
            (steps.filter(|step| step != "mod" && step != "main").collect(), module)
        };
        Self(files.filter(|file| file.is_file() && !file.ends_with("tests.rs")).map(read).collect())
    }

    /// The module that defines what `from` calls `path`, past any re-exports. `None` is another crate.
    fn resolve(&self, from: &[String], path: &[String]) -> Option<ModulePath> {
        let (first, rest) = path.split_first()?;
        let child = [from, &path[..1]].concat();
        let next = match first.as_str() {
            "crate" => Vec::new(),
            "self" => from.to_vec(),
            "super" => from[..from.len() - 1].to_vec(),
            _ if self.0.contains_key(&child) => child,
            _ => {
                let imported = self.0[from].imports.get(first).filter(|imported| imported[0] != *first)?;
                return self.resolve(from, &[imported, rest].concat());
            }
        };
        self.resolve(&next, rest).or(Some(next))
    }

    /// Returns the imports among the modules directly below `parent` that do not go to a lower layer, and the modules
    /// that are in no layer.
    fn layer_violations(&self, parent: &[&str], layers: &[&[&str]]) -> BTreeSet<String> {
        let part_of = |path: &[String]| {
            let (start, rest) = path.split_at_checked(parent.len())?;
            if start == parent { rest.first().cloned() } else { None }
        };
        let layer_of = |part: &str| layers.iter().position(|layer| layer.contains(&part));
        let mut violations = BTreeSet::new();
        for (path, module) in &self.0 {
            let Some(from) = part_of(path) else { continue };
            if layer_of(&from).is_none() {
                violations.insert(format!("{from} is in no layer"));
                continue;
            }
            let imported = module.mentions.iter().filter_map(|mention| part_of(&self.resolve(path, mention)?));
            for to in imported.filter(|to| *to != from && layer_of(to) >= layer_of(&from)) {
                violations.insert(format!("{from} imports {to}"));
            }
        }
        violations
    }

    /// The files that are left when those that import nothing, or that nothing imports, are taken away over and over.
    fn circles(&self) -> Vec<&Path> {
        let imports_of = |(from, module): (&ModulePath, &Module)| {
            let imported = module.mentions.iter().filter_map(|path| self.resolve(from, path));
            Vec::from_iter(imported.filter(|to| to != from).map(|to| (from.clone(), to)))
        };
        let mut edges: BTreeSet<_> = self.0.iter().flat_map(imports_of).collect();
        loop {
            let (importers, imported): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
            let before = edges.len();
            edges.retain(|(from, to)| imported.contains(from) && importers.contains(to));
            if edges.len() == before {
                return importers.iter().map(|module| &*self.0[module].file).collect();
            }
        }
    }
}

#[test]
fn no_import_goes_in_a_circle() {
    for root in ["src", "xtask/src"] {
        assert_eq!(Crate::read(&in_repo(root)).circles(), [""; 0].map(Path::new));
    }
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    let folder = testbed::process::Scratch::new().unwrap();
    for (name, source) in [
        ("main.rs", "mod a; mod b; mod c; use b::B;"),
        ("a.rs", "use super::B;"),
        ("b.rs", "fn f(a: crate::a::A) {}"),
        ("c.rs", "use crate::a;"),
    ] {
        folder.write(name, source).unwrap();
    }
    assert_eq!(Crate::read(folder.path()).circles(), ["a.rs", "b.rs"].map(|name| folder.path().join(name)));
}

#[test]
fn every_import_goes_to_a_lower_layer() {
    let source = Crate::read(&in_repo("src"));
    assert_eq!(source.layer_violations(&[], LAYERS), BTreeSet::new());
    assert_eq!(source.layer_violations(&["controller"], CONTROLLER_LAYERS), BTreeSet::new());
    assert_eq!(source.layer_violations(&["cli"], CLI_LAYERS), BTreeSet::new());
}

#[test]
fn an_import_that_goes_up_or_sideways_is_found() {
    let folder = testbed::process::Scratch::new().unwrap();
    for (name, source) in [
        ("main.rs", "mod low; mod left; mod right; mod new;"),
        ("low.rs", "use crate::right::Right;"),
        ("left.rs", "use crate::{low, right};"),
        ("right.rs", ""),
        ("new.rs", ""),
    ] {
        folder.write(name, source).unwrap();
    }
    let violations = Crate::read(folder.path()).layer_violations(&[], &[&["low"], &["left", "right"]]);
    assert_eq!(Vec::from_iter(violations), ["left imports right", "low imports right", "new is in no layer"]);
}

/// Tells whether `path` reads the wall clock, the environment or a random number, or starts a task or a thread. The
/// simulation can control none of those.
fn escapes_the_simulation(path: &[String]) -> bool {
    match Vec::from_iter(path.iter().map(String::as_str))[..] {
        ["fastrand", ..] | ["std", "env" | "thread", ..] | ["std", "time", "Instant" | "SystemTime", ..] => true,
        ["jiff", .., "now"] => true,
        ["tokio", ref rest @ ..] => rest.iter().any(|name| name.starts_with("spawn") || *name == "JoinSet"),
        _ => false,
    }
}

#[test]
fn the_controller_meets_the_world_only_through_its_environment() {
    for (module_path, module) in Crate::read(&in_repo("src/controller")).0 {
        let part = module_path.first().map(String::as_str);
        for path in module.full_paths() {
            let name = path.join("::");
            let file = module.file.display();
            assert!(!escapes_the_simulation(&path) || matches!(part, None | Some("injected_io")), "{file} uses {name}");
            let calls_kubernetes = name.starts_with("kube::api") || name.starts_with("kube::Api");
            assert!(!calls_kubernetes || part == Some("cluster"), "{file} uses {name}");
        }
    }
}

#[test]
fn a_call_that_escapes_the_simulation_is_found_however_it_is_imported() {
    for source in [
        "fn f() { tokio::task::spawn(g()); }",
        "use tokio::task; fn f() { task::spawn_blocking(g); }",
        "use jiff::Timestamp; fn f() { Timestamp::now(); }",
        "use jiff::Timestamp as Time; fn f() { Time::now(); }",
    ] {
        let mut module = Module::default();
        module.visit_file(&syn::parse_file(source).unwrap());
        assert!(module.full_paths().any(|path| escapes_the_simulation(&path)), "{source}");
    }
}
