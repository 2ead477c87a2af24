//! The shape of the source: imports go one way, and the outside world comes in through its seams.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::Visit;
use syn::{Item, UseTree};
use testbed::in_repo;

type ModulePath = Vec<String>;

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
                path.extend((ident != "self").then(|| ident.to_string()));
                self.imports.insert(path.last().unwrap().clone(), path.clone());
                self.mentions.push(path);
            }
        }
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
            _ => match self.0[from].imports.get(first).filter(|imported| imported[0] != *first) {
                Some(imported) => return self.resolve(from, &[imported, rest].concat()),
                None => return None,
            },
        };
        self.resolve(&next, rest).or(Some(next))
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
fn the_controller_meets_the_world_only_at_its_seams() {
    for (path, module) in Crate::read(&in_repo("src/controller")).0 {
        let is_in = |folder: &str| path.first().is_some_and(|first| first == folder);
        for mention in module.mentions.iter().map(|mention| mention.join("::")) {
            let is_ambient =
                ["Timestamp::now", "fastrand", "std::env", "tokio::spawn"].iter().any(|name| mention.starts_with(name));
            let calls_kubernetes = mention.starts_with("kube::api") || mention == "kube::Api";
            assert!(!is_ambient || is_in("seams") || path.is_empty(), "{} uses {mention}", module.file.display());
            assert!(!calls_kubernetes || is_in("cluster"), "{} uses {mention}", module.file.display());
        }
    }
}
