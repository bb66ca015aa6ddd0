import {
  countLineEnds,
  type ReadOptions,
  refuseIfTooLong,
  type Text,
  unreadable,
} from "./reading.js";

/** The text of a JSON value that should be a user, and the line that it starts on. */
export interface JsonValue {
  readonly line: number;
  readonly json: string;
}

const STRING = String.raw`"[^"\\\n]*(?:\\.[^"\\\n]*)*"`;
// A quote matches by itself only if its string does not end on the same line.
const TOKEN = new RegExp(`${STRING}|["{}[\\]:,]`, "g");
const LIST_KEY = /^"(users|data|items|results|records|people|members|rows|value)"$/i;
// SCIM's list. In lower case, the key is more likely to be a property of one user.
const SCIM_LIST_KEY = '"Resources"';
const USER_KEY = /^"((e-?)?mail|user[_ ]?name|login)"$/i;

interface Scan {
  /** Where the value ends, or where its list of users starts. Undefined if the text ends first. */
  readonly end: number | undefined;
  readonly opensList: boolean;
  /** Whether the outermost object has a key that a user has. */
  readonly isUser: boolean;
  /** The keys of the outermost object, counting repeats. */
  readonly keys: number;
}

/** Finds the end of the first value in `text` by matching brackets. It does not validate the JSON. */
export function scanValue(text: string, mayHoldList: boolean): Scan {
  let [depth, keys, key, previous, isUser] = [0, 0, "", "", false];
  const endingAt = (end: number | undefined, opensList: boolean = false): Scan => ({
    end,
    opensList,
    isUser,
    keys,
  });
  TOKEN.lastIndex = 0;
  for (let match = TOKEN.exec(text); match !== null && match[0] !== '"'; match = TOKEN.exec(text)) {
    const [token] = match;
    if (depth === 1 && token === ":") {
      keys++;
      key = previous;
      isUser ||= USER_KEY.test(key);
    }
    const mayOpenList = mayHoldList && depth === 1 && token === "[" && !isUser;
    if (mayOpenList && (LIST_KEY.test(key) || key === SCIM_LIST_KEY))
      return endingAt(TOKEN.lastIndex, true);
    if (token === "{" || token === "[") depth++;
    else if (depth === 0 && ",]}".includes(token)) return endingAt(match.index);
    else if ((token === "}" || token === "]") && --depth === 0) return endingAt(TOKEN.lastIndex);
    previous = token;
  }
  return endingAt(undefined);
}

/** Whether any object in this valid JSON has a key twice. JSON.parse would keep only the last. */
export function repeatsInnerKey(json: string): boolean {
  const openObjects: Set<string>[] = [];
  let previous = "";
  for (const token of json.match(TOKEN) ?? []) {
    if (token === "{") openObjects.push(new Set());
    else if (token === "}") openObjects.pop();
    else if (token === ":" && openObjects.at(-1)?.has(previous)) return true;
    else if (token === ":") openObjects.at(-1)?.add(previous);
    previous = token;
  }
  return false;
}

/** Streams the users in a sequence of arrays, list replies and single objects. */
export async function* jsonValuesOf(
  text: Text,
  { note }: ReadOptions,
): AsyncGenerator<JsonValue[]> {
  let rest = "";
  let line = 1;
  let place = "outside" as "outside" | "array" | "reply's list" | "reply's end";
  let hasMorePages = false;

  function take(length: number): string {
    const taken = rest.slice(0, length);
    rest = rest.slice(length);
    line += countLineEnds(taken);
    return taken;
  }

  function* values(): Generator<JsonValue> {
    for (take(rest.search(/[^\s,]|$/)); rest !== ""; take(rest.search(/[^\s,]|$/))) {
      if (rest[0] === "[" && place === "outside") place = "array";
      else if (rest[0] === "]" && place === "array") place = "outside";
      else if (rest[0] === "]" && place === "reply's list") place = "reply's end";
      else {
        // The keys that follow a reply's list are scanned as an object, by adding an opening brace.
        const brace = place === "reply's end" ? "{" : "";
        const { end, opensList, isUser } = scanValue(
          brace + rest,
          place === "outside" || brace !== "",
        );
        if (brace && isUser)
          throw unreadable(
            line,
            "an object is both a user and a list of users; put the users in one array, as jq --slurp does",
          );
        if (end === 0 || (place === "outside" && rest[0] !== "{"))
          throw unreadable(line, "the JSON goes on with something that is not a user or a list");
        refuseIfTooLong(end ?? rest.length, line);
        if (end === undefined) return;
        const value = { line, json: take(end - brace.length) };
        if (opensList || brace) {
          const hasToken = /"next_?page_?token"\s*:\s*"[^"]/i.test(value.json);
          hasMorePages = hasToken || (brace !== "" && hasMorePages);
          place = opensList ? "reply's list" : "outside";
        } else yield value;
        continue;
      }
      take(1);
    }
  }

  for await (const piece of text) {
    rest += piece;
    const found: JsonValue[] = [];
    try {
      for (const value of values()) found.push(value);
    } finally {
      // The users before an error are still imported.
      yield found;
    }
  }
  if (rest !== "" || place !== "outside")
    throw unreadable(
      line,
      "the JSON is cut short, or a quote or bracket from here on is not closed",
    );
  if (hasMorePages)
    note("the last reply has a next_page_token, so its list has more users than this file");
}
