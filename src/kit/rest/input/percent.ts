const NEEDS_DECODING = /[%\x80-\xff]/;

/** Percent-encoded UTF-8 as text, or undefined if it is not that. */
export function percentDecode(text: string): string | undefined {
  if (!NEEDS_DECODING.test(text)) return text;
  try {
    return decodeURIComponent(escapeRawBytes(text));
  } catch {
    return undefined;
  }
}

/** Bytes that a client sent raw arrive as Latin-1. Escaped, they are read as UTF-8 too. */
export function escapeRawBytes(text: string): string {
  return text.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
}
