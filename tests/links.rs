//! Holds the links in the Markdown pages to the files and headings that exist, and the book's contents to `docs/`.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::path::{Path, PathBuf};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).canonicalize().unwrap()
}

fn pages_in(folder: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(root().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

fn manual() -> Vec<PathBuf> {
    [pages_in("docs"), pages_in("docs/guides")].concat()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    std::fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

fn links(page: &Path) -> Vec<String> {
    let text = prose(page);
    let targets = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
    targets.filter(|target| !target.contains("://")).map(str::to_owned).collect()
}

/// As GitHub and mdBook make them from headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

fn fault(page: &Path, link: &str) -> Option<&'static str> {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.to_owned() } else { page.parent().unwrap().join(file) };
    let Ok(target) = target.canonicalize() else { return Some("there is no such file") };
    let book = root().join("docs");
    if page.starts_with(&book) && !target.starts_with(&book) {
        return Some("the book has only what is in docs/");
    }
    (!anchor.is_empty() && !anchors(&target).iter().any(|known| known == anchor)).then_some("there is no such heading")
}

#[test]
fn each_link_leads_to_a_file_and_a_heading() {
    let mut faults = Vec::new();
    for page in [pages_in(""), manual()].concat() {
        for link in links(&page) {
            if let Some(fault) = fault(&page, &link) {
                faults.push(format!("{} links to {link}, but {fault}", page.display()));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_book_lists_each_page() {
    let summary = root().join("docs/SUMMARY.md");
    let listed: Vec<PathBuf> = links(&summary).iter().map(|link| root().join("docs").join(link)).collect();
    for page in manual() {
        assert!(page == summary || listed.contains(&page), "docs/SUMMARY.md lacks {}", page.display());
    }
}
