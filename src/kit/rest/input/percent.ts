const NEEDS_DECODING = /[%\x80-\xff]/;

/** Decodes percent-encoded UTF-8. Returns undefined if the text is not valid. */
export function percentDecode(text: string): string | undefined {
  if (!NEEDS_DECODING.test(text)) return text;
  try {
    return decodeURIComponent(escapeRawBytes(text));
  } catch {
    return undefined;
  }
}

/**
 * Node reads unescaped bytes in a URL as Latin-1. This escapes them, so that they decode as UTF-8.
 */
export function escapeRawBytes(text: string): string {
  return text.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
}
