import type { ListUsersRequest } from "../../../gen/user/v1/user_pb.js";
import type { Plain } from "../../../kit/index.js";
import { cleanFilter } from "./fields.js";
import type { UserFilter } from "./store.js";

// An apostrophe does not separate words. It is ignored in both the search and the stored text, so
// o'brien also finds OBrien.
const SEPARATORS = /[\s\p{Pd}\p{Ps}\p{Pe}−·‧・=,;:?!"“”„״«»‹›<>/、。،؛؟]+/u;
const ONLY_IGNORED = /^[\p{M}'`‘-‛′\u02b9-\u02bf\u055a\u05f3\u0640\ua78c]*$/u;
// Folding turns ´, as in O´Brien, into a space and a combining accent.
const LOOSE_ACCENT = / [\u0300-\u036f]+/g;

export function filterOf(request: Plain<ListUsersRequest>): UserFilter {
  // Text that is pasted from a table contains tabs and line breaks. Persian and Khmer separate
  // words with zero-width characters.
  const search = cleanFilter("search", request.search.replace(/[\t\r\n\u200b\u200c]/g, " "));
  return {
    username: cleanFilter("username", request.username),
    email: cleanFilter("email", request.email),
    query: cleanFilter("query", request.query) || undefined,
    search: search ? wordsOf(search) : undefined,
  };
}

/**
 * Returns the distinct words of a folded text. A full stop separates words, except in an email
 * address.
 */
function wordsOf(text: string): string[] {
  const words = text
    .replace(LOOSE_ACCENT, "")
    .split(SEPARATORS)
    .flatMap((word) => (word.includes("@") ? word.replace(/\.+$/, "") : word.split(".")));
  return [...new Set(words)].filter((word) => !ONLY_IGNORED.test(word));
}
