//! HTML as readable text, with Markdown's marks for headings, lists, links and code.

use html5gum::{DefaultEmitter, StartTag, Token, Tokenizer};
use reqwest::Url;

#[derive(Default)]
pub(super) struct Page {
    pub title: String,
    pub text: String,
    pub is_truncated: bool,
}

/// Links are made absolute from `base`, and left out if there is none. It stops past `max` bytes of text.
pub(super) fn read(html: &str, base: Option<Url>, max: usize) -> Page {
    let mut emitter = DefaultEmitter::default();
    emitter.naively_switch_states(true);
    let mut writer = Writer { base, ..Writer::default() };
    let mut tokenizer = Tokenizer::new_with_emitter(html, emitter);
    while let Some(Ok(token)) = tokenizer.next() {
        // In SVG and XHTML, `<title/>` and `<script/>` begin no raw text.
        if matches!(&token, Token::StartTag(tag) if tag.self_closing) {
            tokenizer.set_state(html5gum::State::Data);
        }
        match token {
            Token::StartTag(tag) => writer.open(&tag),
            Token::EndTag(tag) => writer.close(&tag.name),
            Token::String(text) => writer.text(&String::from_utf8_lossy(&text.value)),
            _ => {}
        }
        if writer.page.text.len() > max {
            writer.page.is_truncated = true;
            break;
        }
    }
    let title = writer.page.title.split_ascii_whitespace().collect::<Vec<_>>().join(" ");
    Page { title, ..writer.page }
}

#[derive(Default)]
struct Writer {
    page: Page,
    base: Option<Url>,
    /// The element whose content is left out, and how many of its name are open.
    skipped: Option<(Vec<u8>, usize)>,
    is_in_title: bool,
    open_pres: usize,
    /// For each open list, the number of its last item if it is numbered.
    lists: Vec<Option<usize>>,
    /// The open link's target, and whether it has had any text.
    link: Option<(Url, bool)>,
    /// What goes before the next text, if any comes: line ends, a space, and a mark such as `- `.
    breaks: usize,
    has_space: bool,
    mark: String,
}

impl Writer {
    fn open(&mut self, tag: &StartTag<()>) {
        let name = tag.name.as_slice();
        let attribute = |key: &str| {
            tag.attributes.get(key.as_bytes()).map(|own| String::from_utf8_lossy(&own.value))
        };
        if let Some((skipped, depth)) = &mut self.skipped {
            *depth += usize::from(skipped == name && !tag.self_closing);
            return;
        }
        // Other elements may lack their close tag, and would then hide the rest of the page.
        let may_hide = matches!(name, b"div" | b"span" | b"section" | b"nav" | b"ul");
        let is_hidden = may_hide && attribute("hidden").is_some_and(|own| own != "until-found");
        if is_hidden || is_unseen(name) {
            self.skipped = (!tag.self_closing).then(|| (name.into(), 1));
            return;
        }
        self.breaks = self.breaks.max(self.breaks_around(name));
        let target = || self.base.as_ref()?.join(&attribute("href")?).ok();
        match name {
            b"title" => self.is_in_title = !tag.self_closing,
            b"base" => self.base = target().or_else(|| self.base.clone()),
            b"a" => {
                let is_elsewhere = attribute("href").is_some_and(|href| !href.starts_with('#'));
                let is_useful = |url: &Url| matches!(url.scheme(), "http" | "https" | "mailto");
                let target = target().filter(|url| is_elsewhere && is_useful(url));
                self.close(b"a");
                self.link = target.map(|url| (url, false));
            }
            b"img" => {
                if let Some(alt) = attribute("alt").filter(|alt| !alt.trim().is_empty()) {
                    self.text(&format!(" (picture: {alt}) "));
                }
            }
            b"br" if self.open_pres > 0 => self.page.text.push('\n'),
            b"br" => self.breaks = 2.min(self.breaks + 1),
            &[b'h', level @ b'1'..=b'6'] => self.mark = "#".repeat((level - b'0').into()) + " ",
            b"ul" | b"ol" => self.lists.push((name == b"ol").then_some(0)),
            b"li" => {
                self.mark = "  ".repeat(self.lists.len().clamp(1, MAX_INDENT) - 1);
                match self.lists.last_mut() {
                    Some(Some(number)) => {
                        *number += 1;
                        self.mark += &format!("{number}. ");
                    }
                    _ => self.mark += "- ",
                }
            }
            b"td" | b"th" => {
                self.has_space = true;
                self.write("|");
                self.has_space = true;
            }
            b"pre" => {
                if self.open_pres == 0 {
                    self.write("```\n");
                }
                self.open_pres += 1;
            }
            _ => {}
        }
    }

    fn close(&mut self, name: &[u8]) {
        if let Some((skipped, depth)) = &mut self.skipped {
            *depth -= usize::from(skipped == name);
            self.skipped.take_if(|(_, depth)| *depth == 0);
            return;
        }
        match name {
            b"title" => self.is_in_title = false,
            b"a" => {
                if let Some((url, true)) = self.link.take() {
                    self.page.text.extend(["](", url.as_str(), ")"]);
                }
            }
            b"ul" | b"ol" => _ = self.lists.pop(),
            b"li" | [b'h', b'1'..=b'6'] => self.mark.clear(),
            b"pre" if self.open_pres > 0 => {
                self.open_pres -= 1;
                if self.open_pres == 0 {
                    self.breaks = usize::from(!self.page.text.ends_with('\n'));
                    self.write("```");
                }
            }
            _ => {}
        }
        self.breaks = self.breaks.max(self.breaks_around(name));
    }

    fn text(&mut self, text: &str) {
        if self.skipped.is_some() {
            return;
        }
        if self.is_in_title {
            return self.page.title.push_str(text);
        }
        if self.open_pres > 0 {
            let is_first = self.page.text.ends_with("```\n");
            // Code keeps its own text, with no link marks in it.
            self.link.take_if(|(_, has_text)| !*has_text);
            return self.write(text.strip_prefix('\n').filter(|_| is_first).unwrap_or(text));
        }
        for (at, word) in text.split(|c: char| c.is_ascii_whitespace() || c == '\u{a0}').enumerate()
        {
            self.has_space |= at > 0;
            if word.is_empty() {
                continue;
            }
            if let Some((_, has_text @ false)) = &mut self.link {
                *has_text = true;
                self.write("[");
            }
            self.write(word);
        }
    }

    fn write(&mut self, text: &str) {
        let out = &mut self.page.text;
        match (out.is_empty(), self.breaks) {
            (true, _) => {}
            (_, 0) => out.extend(self.has_space.then_some(' ')),
            (_, breaks) => {
                let written = usize::from(out.ends_with('\n'));
                out.extend(std::iter::repeat_n('\n', breaks - written));
            }
        }
        out.extend([self.mark.as_str(), text]);
        self.mark.clear();
        (self.breaks, self.has_space) = (0, false);
    }

    fn breaks_around(&self, name: &[u8]) -> usize {
        match name {
            b"ul" | b"ol" if !self.lists.is_empty() => 1,
            b"p" | b"ul" | b"ol" | b"dl" | b"pre" | b"table" | b"blockquote" | b"hr" => 2,
            b"article" | b"section" | b"main" | b"figure" | [b'h', b'1'..=b'6'] => 2,
            b"div" | b"li" | b"tr" | b"dt" | b"dd" | b"caption" | b"figcaption" | b"address" => 1,
            b"header" | b"footer" | b"nav" | b"aside" | b"form" | b"details" | b"summary" => 1,
            b"option" | b"button" | b"fieldset" | b"center" => 1,
            _ => 0,
        }
    }
}

fn is_unseen(name: &[u8]) -> bool {
    matches!(name, b"script" | b"style" | b"noscript" | b"template" | b"svg" | b"iframe")
}

const MAX_INDENT: usize = 8;
