/** A path template of `google.api.http`, such as `/v1/{name=shelves/*}/books:search`. */
export interface Template {
  /** Each segment is a decoded literal, or the symbol for `*` or `**`. */
  readonly segments: readonly Segment[];
  readonly variables: readonly Variable[];
  /** The custom verb after the colon, or an empty string. */
  readonly verb: string;
}

/** `*`: any one segment. */
export const ONE = Symbol("*");
/** `**`: any number of segments, or none. A template has at most one. */
export const REST = Symbol("**");

export type Segment = string | typeof ONE | typeof REST;

export interface Variable {
  /** A field's proto name, with dots for a nested one. */
  readonly fieldPath: string;
  /** The variable covers the segments from `start` up to, but not including, `end`. */
  readonly start: number;
  readonly end: number;
}

export class TemplateError extends Error {}

const MAX_LENGTH = 1000;
const LITERAL = /^(?:[\w.~!$&'()+,;=@-]|%[\da-f]{2})+$/i;
const VARIABLE = /^\{([a-z_]\w*(?:\.[a-z_]\w*)*)(?:=([^{}]*))?\}$/i;

/** Parses a template by the grammar in google/api/http.proto. A trailing slash is ignored. */
export function parseTemplate(text: string): Template {
  if (text.length > MAX_LENGTH) throw new TemplateError(`is over ${MAX_LENGTH} characters long`);
  if (!text.startsWith("/")) throw new TemplateError("does not start with /");
  const [, path = "", verb] = /^\/(.*?)\/?(?::([^/:{}]*))?$/s.exec(text) ?? [];
  if (path === "" && verb !== undefined) throw new TemplateError("has a verb and no segment");

  const segments: Segment[] = [];
  const variables: Variable[] = [];
  // A slash before a closing brace is inside a variable.
  for (const part of path === "" ? [] : path.split(/\/(?![^{}]*\})/)) {
    const [, fieldPath, pattern = "*"] = VARIABLE.exec(part) ?? [];
    if (fieldPath === undefined) {
      segments.push(segmentOf(part));
      continue;
    }
    if (variables.some((variable) => variable.fieldPath === fieldPath))
      throw new TemplateError(`names ${fieldPath} twice`);
    const start = segments.length;
    variables.push({ fieldPath, start, end: segments.push(...pattern.split("/").map(segmentOf)) });
  }
  // google/api/http.proto allows ** only at the end, but Firestore and others have it earlier.
  if (segments.indexOf(REST) !== segments.lastIndexOf(REST))
    throw new TemplateError("has ** twice");
  return { segments, variables, verb: verb === undefined ? "" : literalOf(verb) };
}

/** Whether two templates match the same paths, ignoring their verbs. */
export function haveSameShape(one: Template, other: Template): boolean {
  return (
    one.segments.length === other.segments.length &&
    one.segments.every((segment, index) => segment === other.segments[index])
  );
}

/** Whether any path matches both templates, ignoring their verbs. */
export function templatesOverlap(
  { segments: one }: Template,
  { segments: other }: Template,
): boolean {
  const isTooShort = (fixed: readonly Segment[], second: readonly Segment[]): boolean =>
    !fixed.includes(REST) && fixed.length < second.length - Number(second.includes(REST));
  if (isTooShort(one, other) || isTooShort(other, one)) return false;
  return prefixesOverlap(one, other) && prefixesOverlap(one.toReversed(), other.toReversed());
}

/** Whether the segments before the first `**` of either could match the same text. */
function prefixesOverlap(one: readonly Segment[], other: readonly Segment[]): boolean {
  for (const [index, left] of one.entries()) {
    const right = other[index];
    if (left === REST || right === REST) break;
    if (left !== ONE && right !== ONE && left !== right) return false;
  }
  return true;
}

/** Returns the segments of `path` that matched the pattern's segments from `start` up to `end`. */
export function segmentsTaken(
  pattern: readonly Segment[],
  path: readonly string[],
  start: number,
  end: number,
): string[] {
  const restAt = pattern.indexOf(REST);
  const place = (index: number): number =>
    index > restAt ? index + path.length - pattern.length : index;
  return path.slice(place(start), place(end));
}

function segmentOf(text: string): Segment {
  if (text === "*") return ONE;
  return text === "**" ? REST : literalOf(text);
}

function literalOf(text: string): string {
  if (text === "") throw new TemplateError("has an empty segment or verb");
  const wrong = new TemplateError(`has "${text}", which is no literal, *, ** or {field}`);
  if (!LITERAL.test(text)) throw wrong;
  try {
    return decodeURIComponent(text);
  } catch {
    throw wrong;
  }
}
