//! Holds `src/` to the layers that `docs/architecture.md` lists, and it, `client/` and `bench/` free of rings.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};

/// The pure layers may name none of these, nor anything below them.
const INPUT_AND_OUTPUT: [&str; 12] = [
    "std::env",
    "std::fs",
    "std::io",
    "std::net",
    "std::process",
    "std::thread",
    "std::time::SystemTime",
    "Instant::now",
    "rdkafka",
    "tokio",
    "tokio_util",
    "tracing",
];

/// The names that lead from the crate's root to a module or an item.
type Names = Vec<String>;

/// What one file mentions, outside its tests.
#[derive(Default)]
struct Module {
    /// By the name that each is known under. Those of `pub use` are here too.
    imports: BTreeMap<String, Names>,
    /// Imports for its own use, and paths written out in its code.
    mentions: Vec<Names>,
}

impl Module {
    fn import(&mut self, mut prefix: Names, tree: &syn::UseTree, is_export: bool) {
        let known_as = match tree {
            syn::UseTree::Path(path) => {
                prefix.push(path.ident.to_string());
                return self.import(prefix, &path.tree, is_export);
            }
            syn::UseTree::Group(group) => {
                for item in &group.items {
                    self.import(prefix.clone(), item, is_export);
                }
                return;
            }
            syn::UseTree::Name(syn::UseName { ident }) | syn::UseTree::Rename(syn::UseRename { ident, .. }) => {
                if ident != "self" {
                    prefix.push(ident.to_string());
                }
                prefix.last().unwrap().clone()
            }
            syn::UseTree::Glob(_) => "*".to_owned(),
        };
        if !is_export {
            self.mentions.push(prefix.clone());
        }
        self.imports.insert(known_as, prefix);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(Vec::new(), &item.tree, !matches!(item.vis, syn::Visibility::Inherited));
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if item.ident != "tests" {
            visit::visit_item_mod(self, item);
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.mentions.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }
}

struct Crate {
    modules: BTreeMap<Names, Module>,
    /// Files such as `dispatcher.rs` that continue in a folder of their name. The two count as one.
    continued: BTreeSet<Names>,
}

impl Crate {
    fn read(folder: &str) -> Self {
        let mut found = Self { modules: BTreeMap::new(), continued: BTreeSet::new() };
        found.read_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), &[]);
        found
    }

    fn read_folder(&mut self, folder: &Path, parent: &[String]) {
        for entry in folder.read_dir().unwrap() {
            let path = entry.unwrap().path();
            let stem = path.file_stem().unwrap().to_str().unwrap();
            let mut names = parent.to_vec();
            if !["mod", "lib", "main"].contains(&stem) {
                names.push(stem.to_owned());
            }
            if ["tests", "simulation", "seeded"].contains(&stem) {
                continue;
            }
            if path.is_dir() {
                if path.with_extension("rs").exists() {
                    self.continued.insert(names.clone());
                }
                self.read_folder(&path, &names);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let file = syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap();
                self.modules.entry(names).or_default().visit_file(&file);
            }
        }
    }

    /// The file that defines what `from` calls `path`, through any re-exports. `None` if it is another crate's.
    fn resolve(&self, from: &[String], path: &[String]) -> Option<Names> {
        let mut module = from.to_vec();
        for (place, name) in path.iter().enumerate() {
            let child = [&module[..], std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => module.clear(),
                "super" => module.truncate(module.len() - 1),
                "self" => {}
                // The benchmark borrows it from the tests.
                "support" => return None,
                _ if self.modules.contains_key(&child) => module = child,
                _ => {
                    let import = self.modules[&module].imports.get(name).filter(|import| import[0] != *name);
                    return match import {
                        Some(import) => self.resolve(&module, &[import, &path[place + 1..]].concat()),
                        None => (place > 0).then_some(module),
                    };
                }
            }
        }
        Some(module)
    }

    /// Each file with a file that it uses.
    fn uses(&self) -> BTreeSet<(Names, Names)> {
        let whole = |names: &Names| self.continued.iter().find(|file| names.starts_with(file)).unwrap_or(names).clone();
        let mut uses = BTreeSet::new();
        for (from, module) in &self.modules {
            for to in module.mentions.iter().filter_map(|path| self.resolve(from, path)) {
                uses.insert((whole(from), whole(&to)));
            }
        }
        uses
    }

    /// Files and folders of one folder that use each other, directly or through others.
    fn rings(&self) -> BTreeSet<(String, String)> {
        let mut between_siblings = BTreeSet::new();
        for (from, to) in self.uses() {
            let shared = from.iter().zip(&to).take_while(|(own, other)| own == other).count();
            let sibling = |names: &Names| names[..names.len().min(shared + 1)].join("/");
            // A file may name its own folder, but must use nothing that the folder's `mod.rs` defines.
            if from != to {
                between_siblings.insert((sibling(&from), sibling(&to)));
            }
        }
        loop {
            let before = between_siblings.clone();
            let is_used = |name: &String| before.iter().any(|(_, to)| to == name);
            let is_user = |name: &String| before.iter().any(|(from, _)| from == name);
            between_siblings.retain(|(from, to)| is_used(from) && is_user(to));
            if between_siblings == before {
                return before;
            }
        }
    }
}

/// The rows of the table in `docs/architecture.md`, from the top: each layer's name, and a folder or file in it.
fn layers() -> Vec<(&'static str, &'static str)> {
    let table = include_str!("../docs/architecture.md").lines().skip_while(|line| !line.starts_with("| Layer"));
    let rows = table.skip(2).take_while(|line| line.starts_with('|'));
    rows.map(|row| {
        let cells: Vec<&str> = row.split('|').map(str::trim).collect();
        (cells[1], cells[2].trim_matches(['`', '/']).trim_end_matches(".rs"))
    })
    .collect()
}

#[test]
fn imports_point_down_the_layers() {
    let layers = layers();
    let row = |name: &str| {
        let row = layers.iter().position(|(_, folder)| *folder == name);
        row.unwrap_or_else(|| panic!("the table in docs/architecture.md lacks {name}"))
    };
    let source = Crate::read("src");
    for (from, to) in source.uses() {
        let (Some(user), Some(used)) = (from.first(), to.first()) else { continue };
        assert!(user == used || row(user) < row(used), "{from:?} must not use {to:?}");
    }
    for (name, module) in source.modules.iter().filter(|(name, _)| !name.is_empty()) {
        for path in module.mentions.iter().filter(|path| path[0] == "crate") {
            assert!(source.modules.contains_key(&path[1..2]), "{name:?} reaches {path:?} through lib.rs");
        }
    }
}

#[test]
fn the_pure_layer_does_no_input_or_output() {
    let pure: Vec<&str> = layers().into_iter().filter(|(layer, _)| *layer == "Pure").map(|(_, name)| name).collect();
    assert!(pure.contains(&"delivery"));
    for (name, module) in Crate::read("src").modules {
        if name.first().is_some_and(|folder| pure.contains(&folder.as_str())) {
            for path in module.mentions.iter().map(|path| path.join("::") + "::") {
                let is_named = |forbidden: &str| path.starts_with(&format!("{forbidden}::"));
                assert!(!INPUT_AND_OUTPUT.into_iter().any(is_named), "{name:?} must not use {path}");
            }
        }
    }
}

#[test]
fn no_files_or_folders_import_each_other() {
    for folder in ["src", "client/src", "bench"] {
        assert_eq!(Crate::read(folder).rings(), BTreeSet::new(), "in {folder}");
    }
}
