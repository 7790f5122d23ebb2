//! Imports point down the layers.
//!
//! The layers of `src/` are the rows of the first table in `docs/architecture.md`. Those of each
//! folder are the lines of the map that opens its `mod.rs`. A module may import only from lower
//! lines, so there is no circle, and no map can fall out of date.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A module's path from the crate's root.
type ModulePath = Vec<String>;
/// Each module of a folder, with the number of its line in the map.
type Map = BTreeMap<String, usize>;

/// Code for tests may import anything.
const TEST_MODULES: [&str; 2] = ["tests", "testing"];

#[test]
fn imports_point_down_the_layers() {
    let mut maps = BTreeMap::new();
    let mut files = Vec::new();
    walk(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new(), &mut maps, &mut files);
    assert!(files.len() > 100, "only {} files were found", files.len());
    let mut errors = Vec::new();
    for (file, module) in files {
        for target in imports(&fs::read_to_string(&file).unwrap(), &module) {
            if let Some(error) = check(&maps, &module, &target) {
                errors.push(format!("{}: {} {error}", file.display(), target.join("::")));
            }
        }
    }
    assert!(errors.is_empty(), "\n{}", errors.join("\n"));
}

#[test]
fn every_path_in_the_architecture_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    let is_path = |code: &&str| [".rs", ".proto", "/"].iter().any(|end| code.ends_with(end));
    let paths = page.split('`').skip(1).step_by(2).filter(is_path).filter(|&it| it != "mod.rs");
    let exists = |path: &str| root.join(path).exists() || root.join("src").join(path).exists();
    assert_eq!(paths.filter(|path| !exists(path)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn an_import_that_points_up_or_sideways_is_found() {
    let source = "use super::{low::A, peer::B};
        // use super::commented::C;
        fn f() { println!(\"{}\", crate::part::high::g(super::Item)); }
        #[cfg(test)]
        mod tests { use crate::part::high::D; }";
    let map =
        parse_map("//! - `high`: a `low`.\n//! - `me`, `peer`: b.\n//! - `low`: c.", "//! - ");
    let maps = BTreeMap::from([(vec!["part".to_string()], map)]);
    let module = ["part", "me"].map(String::from);
    let wrong =
        imports(source, &module).into_iter().filter(|it| check(&maps, &module, it).is_some());
    let wrong: Vec<_> = wrong.map(|it| it.join("::")).collect();
    assert_eq!(wrong, ["part::Item", "part::high::g", "part::peer::B"]);
}

/// Collects the map of each folder and the source files, and checks that each map is complete.
fn walk(
    folder: &Path,
    module: ModulePath,
    maps: &mut BTreeMap<ModulePath, Map>,
    files: &mut Vec<(PathBuf, ModulePath)>,
) {
    let map = if module.is_empty() {
        let page = fs::read_to_string(folder.join("../docs/architecture.md")).unwrap();
        parse_map(page.split("\n## ").next().unwrap(), "| ")
    } else {
        files.push((folder.join("mod.rs"), module.clone()));
        parse_map(&fs::read_to_string(folder.join("mod.rs")).unwrap(), "//! - ")
    };
    let mut children = BTreeSet::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_string();
        let child = [&module[..], std::slice::from_ref(&name)].concat();
        if ["mod", "lib", "main"].contains(&&*name) || TEST_MODULES.contains(&&*name) {
            continue;
        } else if path.join("mod.rs").exists() {
            walk(&path, child, maps, files);
        } else if path.extension().is_some_and(|it| it == "rs") {
            files.push((path, child));
        } else {
            continue;
        }
        children.insert(name);
    }
    let listed = map.keys().filter(|name| !TEST_MODULES.contains(&name.as_str())).cloned();
    assert_eq!(listed.collect::<BTreeSet<_>>(), children, "the map of {}", folder.display());
    maps.insert(module, map);
}

/// Reads the names in backticks that open each line with the prefix `start`.
fn parse_map(text: &str, start: &str) -> Map {
    let lines = text.lines().filter_map(|line| line.strip_prefix(start));
    let mut map = Map::new();
    for (number, line) in lines.filter(|line| line.starts_with('`')).enumerate() {
        let names = line.split([':', '|']).next().unwrap();
        for name in names.split('`').skip(1).step_by(2) {
            map.insert(name.trim_end_matches('/').trim_end_matches(".rs").into(), number);
        }
    }
    map
}

/// Says what is wrong, if anything, when `module` imports `target`.
fn check(maps: &BTreeMap<ModulePath, Map>, module: &[String], target: &[String]) -> Option<String> {
    let shared = module.iter().zip(target).take_while(|(own, other)| own == other).count();
    let (own, other) = (module.get(shared)?, target.get(shared)?);
    let map = &maps[&module[..shared]];
    match map.get(other) {
        Some(line) if *line > map[own] => None,
        Some(_) => Some(format!("is not below `{own}` in its map")),
        None => Some("comes from a parent module; import it from where it is defined".into()),
    }
}

/// Every path in `source` that starts with `crate` or `super`, outside of code for tests.
fn imports(source: &str, module: &[String]) -> BTreeSet<ModulePath> {
    let mut found = BTreeSet::new();
    scan(source.parse().unwrap(), module, &mut found);
    found
}

fn scan(stream: TokenStream, module: &[String], found: &mut BTreeSet<ModulePath>) {
    let tokens: Vec<_> = stream.into_iter().collect();
    let mut rest = &tokens[..];
    while let Some((token, after)) = rest.split_first() {
        rest = match (token, after) {
            (TokenTree::Group(group), _) if is_for_tests(&group.stream().to_string()) => {
                after.iter().position(ends_item).map_or(&[], |end| &after[end + 1..])
            }
            (TokenTree::Ident(word), [name, TokenTree::Group(body), after @ ..])
                if word == "mod" =>
            {
                scan(body.stream(), &[module, &[name.to_string()]].concat(), found);
                after
            }
            (TokenTree::Group(group), _) => {
                scan(group.stream(), module, found);
                after
            }
            (TokenTree::Ident(word), [_, ..]) if word == "crate" || word == "super" => {
                read_path(rest, module.to_vec(), found)
            }
            _ => after,
        };
    }
}

fn is_for_tests(attribute: &str) -> bool {
    let attribute = attribute.replace(' ', "");
    ["cfg(test)", "cfg(doc)", "cfg(any(test,fuzzing))"].contains(&&*attribute)
}

fn ends_item(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Group(body) if body.delimiter() == Delimiter::Brace)
        || is_punct(token, ';')
}

fn is_punct(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark)
}

/// Reads one path, or a tree of them in braces, relative to `path`. Returns the tokens after it.
fn read_path<'a>(
    tokens: &'a [TokenTree],
    mut path: ModulePath,
    found: &mut BTreeSet<ModulePath>,
) -> &'a [TokenTree] {
    let Some((first, after)) = tokens.split_first() else { return tokens };
    match first {
        TokenTree::Ident(word) if word == "crate" => path.clear(),
        TokenTree::Ident(word) if word == "super" => drop(path.pop()),
        TokenTree::Ident(word) if word == "self" => {}
        TokenTree::Group(tree) => {
            let branches: Vec<_> = tree.stream().into_iter().collect();
            for branch in branches.split(|token| is_punct(token, ',')) {
                read_path(branch, path.clone(), found);
            }
            return after;
        }
        segment => path.push(segment.to_string()),
    }
    match after {
        [first, second, after @ ..] if is_punct(first, ':') && is_punct(second, ':') => {
            read_path(after, path, found)
        }
        _ => {
            found.insert(path);
            after
        }
    }
}
