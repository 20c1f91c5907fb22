//! The names of HTML's elements, which in a model's answer are prose and not attempted calls.

/// `search` is left out: it is far more often a tool.
const ELEMENTS: &str = "a abbr address area article aside audio b base bdi bdo big blockquote body br \
    button canvas caption center cite code col colgroup data datalist dd del details dfn dialog div \
    dl dt em embed fieldset figcaption figure font footer form h1 h2 h3 h4 h5 h6 head header hgroup \
    hr html i iframe img input ins kbd label legend li link main map mark math menu meta meter nav \
    noscript object ol optgroup option output p picture pre progress q rp rt ruby s samp script \
    section select slot small source span strike strong style sub summary sup svg table tbody td \
    template textarea tfoot th thead time title tr track tt u ul var video wbr";

pub(super) fn is_element(name: &str) -> bool {
    ELEMENTS.split(' ').any(|element| element.eq_ignore_ascii_case(name))
}
