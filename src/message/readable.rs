//! Canonical XML as a model or a person should read it: with its real text, and no entities.

/// How the text between tags is shown.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Style {
    /// As it is, even if it looks like markup. Something else must show where the payload ends.
    Raw,
    /// As it is, but in CDATA if it could be taken for markup.
    Unambiguous,
    /// In CDATA if it has `<` or `&`. The result is well-formed, and a model may imitate it.
    WellFormed,
}

pub(crate) fn readable(canonical: &str, style: Style) -> String {
    let (mut out, mut rest) = (String::with_capacity(canonical.len()), canonical);
    while !rest.is_empty() {
        let (text, markup) = rest.split_at(rest.find('<').unwrap_or(rest.len()));
        let (tag, after) = markup.split_at(tag_length(markup));
        push_text(&mut out, &unescape(text), style);
        push_tag(&mut out, tag, style);
        rest = after;
    }
    out
}

fn push_text(out: &mut String, text: &str, style: Style) {
    let starts_markup =
        |after: &str| after.starts_with(|c: char| c.is_alphabetic() || "/!?_".contains(c));
    let needs_cdata = match style {
        Style::Raw => false,
        Style::Unambiguous => text.split('<').skip(1).any(starts_markup),
        Style::WellFormed => text.contains(['<', '&']) || text.contains("]]>"),
    };
    if needs_cdata {
        out.extend(["<![CDATA[", &text.replace("]]>", "]]]]><![CDATA[>"), "]]>"]);
    } else {
        out.push_str(text);
    }
}

/// An attribute keeps its entities if it must be well-formed, or if it holds both kinds of quote.
fn push_tag(out: &mut String, tag: &str, style: Style) {
    if style == Style::WellFormed || tag.starts_with("<?") {
        return out.push_str(tag);
    }
    for (at, part) in tag.split('"').enumerate() {
        if at % 2 == 0 {
            out.push_str(part);
            continue;
        }
        let value = unescape(part);
        match ["\"", "'"].into_iter().find(|quote| !value.contains(quote)) {
            Some(quote) => out.extend([quote, &value, quote]),
            None => out.extend(["\"", part, "\""]),
        }
    }
}

/// In canonical form, only an attribute's value or a processing instruction may hold a bare `>`.
pub(super) fn tag_length(markup: &str) -> usize {
    if markup.starts_with("<?") {
        return markup.find("?>").map_or(markup.len(), |at| at + 2);
    }
    let mut is_quoted = false;
    let end = markup.bytes().position(|byte| {
        is_quoted ^= byte == b'"';
        byte == b'>' && !is_quoted
    });
    end.map_or(markup.len(), |at| at + 1)
}

/// Canonical form has no other references than these.
fn unescape(text: &str) -> String {
    const REFERENCES: [(&str, &str); 7] = [
        ("amp;", "&"),
        ("lt;", "<"),
        ("gt;", ">"),
        ("quot;", "\""),
        ("#x9;", "\t"),
        ("#xA;", "\n"),
        ("#xD;", "\r"),
    ];
    let mut pieces = text.split('&');
    let mut out = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let known =
            REFERENCES.iter().find_map(|(name, text)| Some([*text, piece.strip_prefix(name)?]));
        out.extend(known.unwrap_or(["&", piece]));
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    const CANONICAL: &str = "<w q=\"a &lt; &quot;b&quot; >\"><p>a &lt; b &amp;&amp; c&#xD;</p><t>&lt;/t&gt;]]&gt;&amp;lt;</t></w>";

    #[test]
    fn each_style_shows_the_real_text() {
        assert_eq!(
            readable(CANONICAL, Style::Raw),
            "<w q='a < \"b\" >'><p>a < b && c\r</p><t></t>]]>&lt;</t></w>"
        );
        assert_eq!(
            readable(CANONICAL, Style::Unambiguous),
            "<w q='a < \"b\" >'><p>a < b && c\r</p><t><![CDATA[</t>]]]]><![CDATA[>&lt;]]></t></w>"
        );
        assert_eq!(
            readable(CANONICAL, Style::WellFormed),
            "<w q=\"a &lt; &quot;b&quot; >\"><p><![CDATA[a < b && c\r]]></p><t><![CDATA[</t>]]]]><![CDATA[>&lt;]]></t></w>"
        );
    }
}
