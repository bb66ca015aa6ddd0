import { percentDecode } from "../input/percent.js";
import { ONE, REST, type Segment, type Template } from "./template.js";

/** A route with this method matches every HTTP method. */
export const ANY_METHOD = "*";
const METHOD_ORDER = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"];

interface Node<Target> {
  readonly children: Map<Segment, Node<Target>>;
  /** The routes that end at this node, keyed by custom verb and then by HTTP method. */
  readonly targets: Map<string, Map<string, Target>>;
  /** The most segments that any template has after this node. */
  height: number;
}

export interface Match<Target> {
  readonly target: Target;
  /** The path's segments, not decoded, without the verb. */
  readonly segments: readonly string[];
}

/** Finds routes by path template. A literal wins over `*`, and `*` over `**`. */
export class Router<Target> {
  readonly #root = newNode<Target>();

  /**
   * Adds a route. If one with the same method and template exists, returns that one and adds
   * nothing.
   */
  add(method: string, template: Template, target: Target): Target | undefined {
    let node = this.#root;
    for (const [index, segment] of template.segments.entries()) {
      node.height = Math.max(node.height, template.segments.length - index);
      const child = node.children.get(segment) ?? newNode();
      node.children.set(segment, child);
      node = child;
    }
    const byMethod = node.targets.get(template.verb) ?? new Map<string, Target>();
    node.targets.set(template.verb, byMethod);
    const earlier = byMethod.get(method);
    if (earlier === undefined) byMethod.set(method, target);
    return earlier;
  }

  find(method: string, path: string): Match<Target> | undefined {
    const { segments, verb } = this.#read(path);
    const target = search(this.#root, segments, 0, ({ targets }) => {
      const byMethod = targets.get(verb);
      const forHead = method === "HEAD" ? byMethod?.get("GET") : undefined;
      return byMethod?.get(method) ?? forHead ?? byMethod?.get(ANY_METHOD);
    });
    return target === undefined ? undefined : { target, segments };
  }

  /**
   * Returns the methods that a path allows, for a 405. Returns none if the path ends in an unknown
   * `:verb`.
   */
  methodsAt(path: string): string[] {
    const { segments, verb } = this.#read(path);
    const methods = new Set<string>();
    let hasOtherVerbs = false;
    search(this.#root, segments, 0, ({ targets }) => {
      for (const method of targets.get(verb)?.keys() ?? []) methods.add(method);
      hasOtherVerbs ||= [...targets.keys()].some((known) => known !== verb);
    });
    if (hasOtherVerbs && verb === "" && segments.at(-1)?.includes(":")) return [];
    if (methods.has("GET")) methods.add("HEAD");
    return [...new Set([...METHOD_ORDER.filter((method) => methods.has(method)), ...methods])];
  }

  /**
   * Splits a path. A colon starts a verb only if a route has that verb. Otherwise it is part of an
   * id.
   */
  #read(path: string): { segments: string[]; verb: string } {
    const segments = path.split("/");
    if (segments[0] === "") segments.shift();
    if (segments.at(-1) === "") segments.pop();
    const last = segments.at(-1) ?? "";
    const colon = last.lastIndexOf(":");
    const verb = colon < 0 ? "" : (percentDecode(last.slice(colon + 1)) ?? "");
    if (verb === "") return { segments, verb };
    const before = segments.with(-1, last.slice(0, colon));
    const isKnown = search(this.#root, before, 0, ({ targets }) => targets.get(verb));
    return isKnown ? { segments: before, verb } : { segments, verb: "" };
  }
}

function newNode<Target>(): Node<Target> {
  return { children: new Map(), targets: new Map(), height: 0 };
}

/**
 * Calls `pick` with each node that matches the segments, best match first, until it returns a
 * result. `afterLiteral` is the index of the segment after the last literal that matched.
 */
function search<Target, Result>(
  node: Node<Target> | undefined,
  segments: readonly string[],
  index: number,
  pick: (node: Node<Target>) => Result | undefined,
  afterLiteral: number = index,
): Result | undefined {
  if (node === undefined) return undefined;
  const { children } = node;
  const segment = segments[index];
  const found =
    segment === undefined
      ? pick(node)
      : (search(children.get(percentDecode(segment) ?? ""), segments, index + 1, pick) ??
        search(
          segment === "" ? undefined : children.get(ONE),
          segments,
          index + 1,
          pick,
          afterLiteral,
        ));
  const rest = found === undefined ? children.get(REST) : undefined;
  if (rest === undefined) return found;

  // Firestore reads a document at `**` and lists a collection at `**/*`, so both fit one path.
  // Resource names are pairs of a collection and an id, so an even count means the former.
  const isResource = (segments.length - afterLiteral) % 2 === 0;
  const pickTail = (tail: Node<Target>): Result | undefined =>
    (isResource && tail === rest.children.get(ONE) ? pick(rest) : undefined) ?? pick(tail);
  for (let end = Math.max(index, segments.length - rest.height); end <= segments.length; end++) {
    const result = search(rest, segments, end, pickTail);
    if (result !== undefined) return result;
  }
  return undefined;
}
