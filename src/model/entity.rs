//! How ATSD's entity and tags share the labels of a series.

pub const LABEL: &str = "entity";
const PREFIX: &str = "tag_";

fn clashes(name: &str) -> bool {
    name.trim_start_matches(PREFIX) == LABEL
}

/// The tag `entity` becomes `tag_entity`, and that one `tag_tag_entity`, so no two names ever meet.
pub fn label_of_tag(tag: &str) -> String {
    let tag = tag.to_lowercase();
    if clashes(&tag) { format!("{PREFIX}{tag}") } else { tag }
}

/// The entity's own label is no tag.
pub fn tag_of_label(label: &str) -> Option<&str> {
    if clashes(label) { label.strip_prefix(PREFIX) } else { Some(label) }
}
