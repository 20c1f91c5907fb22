//! Collects the turns of a prompt, and takes the pictures and PDFs out of the messages in them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use foldhash::HashMap;

use super::paging::{self, Paging};
use super::results::{self, Call};
use crate::llm::{Attachment, Content, ModelTurn, ToolResult, Turn};
use crate::message::{Message, Payload, media};

pub(super) struct Turns {
    pub all: Vec<Turn>,
    pub paging: Paging,
    /// A lower bound than that of `paging`, with the ids of the results that it is for.
    pub squeezed: Option<(usize, Vec<u64>)>,
    /// What is shown in place of a result's own text, by its id.
    pub rewritten: HashMap<u64, String>,
    /// Whether the echo of all turns so far has been dropped.
    pub has_dropped_echo: bool,
    /// The model's own calls by their ids, each with its number in its output.
    calls: HashMap<u64, (usize, Message)>,
    attachments: usize,
    max_media_bytes: usize,
}

impl Turns {
    pub fn new(max_media_bytes: usize, paging: Paging) -> Self {
        let (all, squeezed, rewritten, has_dropped_echo, calls, attachments) = Default::default();
        Self {
            all,
            paging,
            squeezed,
            rewritten,
            has_dropped_echo,
            calls,
            attachments,
            max_media_bytes,
        }
    }

    pub fn user_says(&mut self, more: Content) {
        match self.all.last_mut() {
            _ if more.text.trim().is_empty() => {}
            Some(Turn::User(_, so_far)) => so_far.append(more),
            _ => self.all.push(Turn::User(Vec::new(), more)),
        }
    }

    pub fn model_says(&mut self, text: &str) {
        match self.all.last_mut() {
            _ if text.trim().is_empty() => {}
            Some(Turn::Model(so_far)) => so_far.text.extend(["\n", text]),
            _ => {
                self.all.push(Turn::Model(ModelTurn { text: text.into(), ..ModelTurn::default() }))
            }
        }
    }

    /// One output, with a result for each of its calls.
    pub fn model_calls(&mut self, turn: ModelTurn, results: Vec<ToolResult>) {
        if turn.text.trim().is_empty() && turn.calls.is_empty() {
            return;
        }
        self.end_with_user();
        self.all.push(Turn::Model(turn));
        self.all.extend((!results.is_empty()).then(|| Turn::User(results, Content::default())));
    }

    pub fn drop_echo(&mut self) {
        self.all.iter_mut().for_each(Turn::drop_echo);
        self.has_dropped_echo = true;
    }

    /// Ends a prompt with what is true only of its run.
    pub fn end(&mut self, context: &str) {
        self.user_says(context.to_owned().into());
        self.end_with_user();
    }

    pub fn add_call(&mut self, call: Call<'_>) {
        self.calls.insert(call.message.id, (call.number, call.message.clone()));
    }

    /// [`Self::show_result`], for a result of one of the model's own calls.
    pub fn show_reply(&mut self, reply: &Message, is_alone: bool) -> Content {
        let call = self.calls.get(&reply.in_reply_to).cloned();
        let call = call.as_ref().map(|(number, message)| Call { number: *number, message });
        self.show_result(reply, call, is_alone)
    }

    /// With `gather: each`, an agent may be woken by a huh that its model has been shown already.
    fn end_with_user(&mut self) {
        if !matches!(self.all.last(), Some(Turn::User(..))) {
            self.user_says(String::from("No more results will come.").into());
        }
    }

    /// See [`results::show`]. A result that is too long is cut.
    pub fn show_result(
        &mut self,
        result: &Message,
        call: Option<Call<'_>>,
        is_alone: bool,
    ) -> Content {
        let frame = |text: &str| results::show(result, call, text, is_alone);
        if let Some(text) = self.rewritten.get(&result.id) {
            return frame(text).into();
        }
        let (payload, mut paging) = (result.payload(), self.paging.clone());
        if let Some((bytes, _)) = self.squeezed.as_ref().filter(|(_, ids)| ids.contains(&result.id))
        {
            paging.max_bytes = paging.max_bytes.min(*bytes);
        }
        let is_cut = paging::is_cut(payload, paging.max_bytes);
        if paging.is_clearing() || (is_cut && media::find(payload.xml()).is_empty()) {
            return frame(&paging.cut(paging::whole_text(payload), payload)).into();
        }
        self.show(result, &|marked| {
            let text = results::text(marked.payload());
            frame(&if is_cut { paging.cut(&text, payload) } else { text })
        })
    }

    /// A message as `render` writes it, with a mark in place of each attachment's base64.
    pub fn show(&mut self, message: &Message, render: &dyn Fn(&Message) -> String) -> Content {
        let xml = message.payload().xml();
        let found = media::find(xml);
        if found.is_empty() {
            return render(message).into();
        }
        let (mut marked, mut attachments, mut done) = (String::new(), Vec::new(), 0);
        for range in found {
            let mark = match self.attach(&xml[range.clone()]) {
                Ok(attachment) => {
                    attachments.push(attachment);
                    format!("[attachment {}]", self.attachments)
                }
                Err(why) => format!("[left out: {why}]"),
            };
            marked.extend([&xml[done..range.start], &mark]);
            done = range.end;
        }
        let payload = Payload::restore(marked + &xml[done..], None);
        let payload = payload.unwrap_or_else(|| message.payload().clone());
        Content { text: render(&Message { payload, ..message.clone() }), attachments }
    }

    /// Its type is taken from its bytes, since a provider refuses one that is declared wrongly.
    fn attach(&mut self, text: &str) -> Result<Attachment, String> {
        let base64: String = text.split_ascii_whitespace().collect();
        let unpadded = base64.trim_end_matches('=');
        let is_sound = base64.len().is_multiple_of(4)
            && base64.len() - unpadded.len() <= 2
            && !unpadded.contains('=');
        let start = BASE64_STANDARD.decode(&base64[..base64.len().min(16)]).ok();
        let start = start.filter(|_| is_sound).ok_or("it is not base64")?;
        let (size, max) = (unpadded.len() * 3 / 4, self.max_media_bytes);
        let media_type = media::sniff(&start)
            .ok_or_else(|| format!("{size} bytes that are no PNG, JPEG, GIF, WebP or PDF"))?;
        if size > max {
            return Err(format!("it has {size} bytes, and the limit is {max} (max_media_bytes)"));
        }
        self.attachments += 1;
        Ok(Attachment { number: self.attachments, media_type, base64 })
    }
}

/// A message to the agent that is only text in its root tag is shown as that, like any user's.
pub(super) fn only_text(message: &Message, root: &str) -> Option<String> {
    let (payload, xml) = (message.payload(), message.payload().xml());
    let start_tag = &xml[..xml.find('>').unwrap_or(0)];
    let has_attributes = start_tag.matches("=\"").count() > start_tag.matches(" xmlns").count();
    let is_text = payload.root() == root && xml.matches('<').count() == 2 && !has_attributes;
    is_text.then(|| payload.text()).filter(|text| !text.trim().is_empty())
}
