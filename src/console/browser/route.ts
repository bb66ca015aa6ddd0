import { useEffect, useState } from "preact/hooks";

/** The route in the URL's fragment, as in `#calls?host=example.com`. */
export interface Route {
  readonly view: string;
  param(name: string): string;
  /** Goes to the same view with these parameters changed. An empty one is dropped. */
  change(params: Readonly<Record<string, string>>): void;
}

export function useRoute(defaultView: string): Route {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const follow = (): void => setHash(location.hash);
    follow();
    addEventListener("hashchange", follow);
    return () => removeEventListener("hashchange", follow);
  }, []);

  const [name, query] = hash.slice(1).split("?");
  const view = name || defaultView;
  const params = new URLSearchParams(query);
  return {
    view,
    param: (name) => params.get(name) ?? "",
    change(changes) {
      const all = Object.entries({ ...Object.fromEntries(params), ...changes });
      const next = `${new URLSearchParams(all.filter(([, value]) => value !== ""))}`;
      location.hash = next === "" ? view : `${view}?${next}`;
      setHash(location.hash);
    },
  };
}
