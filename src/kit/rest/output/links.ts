import type { Exchange } from "../../http/exchange.js";
import { escapeRawBytes } from "../input/percent.js";
import { type Fields, fieldNamed, fieldValue, normalizeName } from "../routes/fields.js";
import type { PathField, Route } from "../routes/route.js";
import { REST, segmentsTaken } from "../routes/template.js";

/** Returns the Link header of a list, which is the same request with the next page token. */
export function nextLink({ path, pathPrefix, query }: Exchange, token: string): string {
  const asked = new URLSearchParams(escapeRawBytes(query));
  const kept = [...asked].filter(([name]) => normalizeName(name) !== "pagetoken");
  const target = escapeRawBytes(path.replace(/\/$/, "")).replace(/["<>\\]/g, encodeURIComponent);
  const next = new URLSearchParams([...kept, ["page_token", token]]);
  return `<${pathPrefix}${target}?${next}>; rel="next"`;
}

/** Returns the path of a resource that was just created, or undefined if it is unknown. */
export type Locator = (reply: Fields | undefined, request: Fields) => string | undefined;

/**
 * For a route that answers 201, returns a function that builds the Location header. It uses the
 * path of a GET that returns the same message type.
 */
export function locatorOf(create: Route, routes: readonly Route[]): Locator | undefined {
  if (create.status !== 201 || create.reply === undefined) return undefined;
  const isBelow = ({ path }: Route): number => Number(path.startsWith(create.path));
  const readers = routes
    .filter(
      ({ method, reply, rpc, template, pathFields }) =>
        method === "GET" &&
        rpc.methodKind === "unary" &&
        reply === create.reply &&
        template.verb === "" &&
        pathFields.length > 0,
    )
    .sort((one, other) => isBelow(other) - isBelow(one));
  if (readers.length === 0) return undefined;

  /**
   * A path variable takes its value from the reply's field of the same name. If there is none, the
   * last variable uses the reply's `id`, and the others use the request's fields.
   */
  function textOf(
    get: Route,
    variable: PathField,
    reply: Fields | undefined,
    request: Fields,
  ): string {
    const name = variable.fields.at(-1)?.name ?? "";
    const isLast = variable === get.pathFields.at(-1);
    const shown =
      fieldNamed(create.reply, name) ?? (isLast ? fieldNamed(create.reply, "id") : undefined);
    const asked = fieldNamed(create.rpc.input, name);
    const value = shown ? fieldValue(reply, shown) : asked && fieldValue(request, asked);
    return value === undefined || typeof value === "object" ? "" : `${value}`.toWellFormed();
  }

  return (reply, request) => {
    // A resource with several kinds of parent has a binding for each, and its name fits only one.
    for (const get of readers) {
      const path = fill(get, (variable) => textOf(get, variable, reply, request));
      if (path !== undefined) return path;
      // Another GET may take the same id to mean something else, such as a parent's.
      if (get.pathFields.every(({ start, end }) => end === start + 1)) break;
    }
    return undefined;
  };
}

/** Fills in a route's path variables. Returns undefined if the values do not fit its template. */
function fill(
  { template, pathFields }: Route,
  textOf: (variable: PathField) => string,
): string | undefined {
  const { segments } = template;
  const parts = segments.map((segment) => (typeof segment === "string" ? segment : ""));
  for (const variable of pathFields.toReversed()) {
    const { start, end } = variable;
    const pattern = segments.slice(start, end);
    const text = textOf(variable);
    const given = pattern.length === 1 && pattern[0] !== REST ? [text] : text.split("/");
    const fits =
      (pattern.includes(REST) ? given.length >= pattern.length : given.length === pattern.length) &&
      pattern.every(
        (segment, index) =>
          typeof segment !== "string" ||
          segment === segmentsTaken(pattern, given, index, index + 1)[0],
      );
    if (!fits) return undefined;
    parts.splice(start, end - start, ...given);
  }
  return parts.includes("") ? undefined : `/${parts.map(encodeURIComponent).join("/")}`;
}
