import type { ComponentChildren, JSX } from "preact";
import type { ApiError } from "../api/errors.js";
import type { Scope } from "../api/scopes.js";
import { capitalize } from "./format.js";
import type { Resource } from "./requests.js";

export function Loading({ what }: { what: string }): JSX.Element {
  return (
    <p class="state loading" role="status">
      Loading {what}…
    </p>
  );
}

export function Empty(props: { title: string; children: ComponentChildren }): JSX.Element {
  return (
    <div class="state">
      <strong>{props.title}</strong>
      <p>{props.children}</p>
    </div>
  );
}

export function NotAllowed({ what, scope }: { what: string; scope: Scope }): JSX.Element {
  return (
    <section class="card">
      <Empty title={`This key cannot read ${what}`}>
        Sign in with one that has the scope <code>{scope}</code>.
      </Empty>
    </section>
  );
}

export function Problem({ error }: { error: ApiError }): JSX.Element {
  return (
    <p class="notice bad" role="alert">
      {describe(error)}
    </p>
  );
}

interface LoadedProps<Data> {
  readonly what: string;
  readonly resource: Resource<Data>;
  children(data: Data): ComponentChildren;
}

/** Renders a resource's data, or else its loading state or error. */
export function Loaded<Data>({ what, resource, children }: LoadedProps<Data>): JSX.Element {
  const { data, error, isLoading, reload } = resource;
  if (error !== undefined) {
    return (
      <div class="state" role="alert">
        <strong class="bad">Could not load {what}</strong>
        <p>{describe(error)}</p>
        {error.status >= 500 && error.requestId && <small>Request {error.requestId}</small>}
        <button type="button" onClick={reload}>
          Try again
        </button>
      </div>
    );
  }
  if (data === undefined) return <Loading what={what} />;
  return (
    <div class="loaded" aria-busy={isLoading}>
      {children(data)}
    </div>
  );
}

function describe({ message, details }: ApiError): string {
  const causes = details.map(({ field, message }) => `${field} ${message}`).join("; ");
  return `${capitalize(message)}${causes && `: ${causes}`}.`;
}
