// The pictures and PDFs in a payload. A URL is made only of a type from this file, and of base64.

import { count, h } from "./dom.js";

const ELEMENT = /(<[^<>]* media-type="(?:image\/|audio\/|video\/|application\/pdf)[^<>]*>(?:\s*<data>)?)([A-Za-z0-9+/=\s]+)(?=<\/)/g;
// How each kind of file starts, in base64. None of these can hold a script for the page.
const TYPES = [["iVBORw0KGg", "image/png"], ["/9j/", "image/jpeg"], ["R0lGOD", "image/gif"], ["UklGR", "image/webp"], ["JVBERi", "application/pdf"]];
const MOST_SHOWN = 50;

/** The payload with a size in place of each one's base64, and a node that shows each. */
export function attachments(payload) {
  const nodes = [];
  const text = payload.replace(ELEMENT, (whole, tag, spaced) => {
    const base64 = spaced.replace(/\s/g, "");
    const type = TYPES.find(([start]) => base64.startsWith(start))?.[1];
    if (!type || nodes.length >= MOST_SHOWN) return whole;
    const url = `data:${type};base64,${base64}`;
    nodes.push(type === "application/pdf" ? h("a.media", { href: url, download: "attachment.pdf" }, "Download the PDF") : h("img.media", { src: url, alt: `A picture, ${type}` }));
    const padding = base64.slice(-2).split("=").length - 1;
    return `${tag}[${count(Math.floor(((base64.length - padding) * 3) / 4))} bytes]`;
  });
  return { text, nodes };
}
