import { Fragment, type JSX } from "preact";
import type { User } from "../api/types.js";
import { FIELDS } from "./draft.js";

const TEXTS = {
  save: {
    outcome: "your change was not made",
    next: "Save again to replace the fields that you edited, or close to keep theirs.",
  },
  delete: { outcome: "it was not deleted", next: "Delete it again, or close to keep it." },
};

interface ConflictProps {
  readonly before: User;
  readonly now: User;
  readonly refused: keyof typeof TEXTS;
}

/** What someone else changed while the editor was open. */
export function Conflict({ before, now, refused }: ConflictProps): JSX.Element {
  const { outcome, next } = TEXTS[refused];
  return (
    <div class="notice warn stack" role="alert">
      <strong>Someone else changed this user, so {outcome}.</strong>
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
      <p>{next}</p>
    </div>
  );
}
