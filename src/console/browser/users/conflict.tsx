import { Fragment, type JSX } from "preact";
import type { User } from "../api/types.js";
import { FIELDS } from "./draft.js";

/** What someone else changed while the editor was open. */
export function Conflict({ before, now }: { before: User; now: User }): JSX.Element {
  return (
    <div class="notice warn stack" role="alert">
      <strong>Someone else changed this user, so your change was not made.</strong>
      <dl class="facts">
        {FIELDS.filter(({ name }) => before[name] !== now[name]).map(({ name, label }) => (
          <Fragment key={name}>
            <dt>{label}</dt>
            <dd>
              <del>{before[name] || "(empty)"}</del> → <ins>{now[name] || "(empty)"}</ins>
            </dd>
          </Fragment>
        ))}
      </dl>
      <p>Save again to replace the fields that you edited, or close to keep theirs.</p>
    </div>
  );
}
