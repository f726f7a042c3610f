//! Values that something else fills in: one of Connect's config providers, a shell or a template.

use std::sync::LazyLock;

use regex_lite::Regex;

pub(in crate::admin::import_debezium) const UNFILLED: &str =
    "the value has a placeholder; fill that in, in a copy of the file, and import the copy";

static REFERENCE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let anywhere = r"\$\{[A-Za-z_][^}]*\}|\$\([A-Za-z_][^)]*\)|\$[A-Z_][A-Z0-9_]+|\{\{.*?\}\}|#\{[^}]+\}|<%=.*?%>";
    let whole = r"^(?:<[\w .-]+>|%\w+%|__[A-Z][A-Z_]*__|@[\w.]+@|\$[a-z_]\w+)$";
    Regex::new(&format!("{anywhere}|{whole}")).ok()
});

pub(in crate::admin::import_debezium) fn is_reference(value: &str) -> bool {
    REFERENCE.as_ref().is_some_and(|reference| reference.is_match(value))
}

/// With this character in place of every reference.
pub(in crate::admin::import_debezium) fn filled(value: &str, filling: char) -> String {
    let filling = filling.to_string();
    REFERENCE.as_ref().map_or(value.into(), |reference| reference.replace_all(value, filling.as_str())).into_owned()
}

/// A replacement as Java gets it, or `None` if it has a reference. In it, `${name}` is a group if `is_group` says so.
pub(in crate::admin::import_debezium) fn replacement(value: &str, is_group: impl Fn(&str) -> bool) -> Option<String> {
    // Compose, Terraform, Quarkus and a shell each need such a dollar escaped.
    let value = value.replace("$${", "${").replace(r"\${", "${");
    let mut rest = value.clone();
    for name in value.split("${").skip(1).filter_map(|after| Some(after.split_once('}')?.0)) {
        // A name that is not in capitals is more likely a mistake, which the check of the pattern will name.
        if is_group(name) || !name.contains([':', '.', '_']) && name.contains(char::is_lowercase) {
            rest = rest.replace(&format!("${{{name}}}"), "");
        }
    }
    (!is_reference(&rest)).then_some(value)
}

/// Whether a pattern has a group of this name.
pub(in crate::admin::import_debezium) fn has_group(pattern: &str, name: &str) -> bool {
    pattern.contains(&format!("<{name}>"))
}
