import type { JSX } from "preact";
import { useMemo, useState } from "preact/hooks";
import type { ApiClient, RequestOptions } from "../api/client.js";
import { toApiError } from "../api/errors.js";
import type { User } from "../api/types.js";
import { Dialog } from "../ui/dialog.js";
import { Field, Form } from "../ui/form.js";
import { useAction } from "../ui/requests.js";
import { Problem } from "../ui/states.js";
import { Conflict } from "./conflict.js";
import { type Draft, FIELDS, randomKey, withField } from "./draft.js";

interface EditorProps {
  readonly client: ApiClient;
  /** The user as it was when the editor opened, or undefined for a new user. */
  readonly user: User | undefined;
  /** `done` says what was changed, if anything was. */
  onClose(done?: string): void;
}

export function Editor({ client, user, onClose }: EditorProps): JSX.Element {
  const [stored, setStored] = useState(user);
  const [draft, setDraft] = useState<Draft>({});
  const [isDeleting, setIsDeleting] = useState(false);
  const [refused, setRefused] = useState<"save" | "delete">("save");
  const { isBusy, error, run } = useAction();
  // The key changes only with the draft, so a retry after a lost reply does not create a second
  // user.
  const idempotencyKey = useMemo(randomKey, [draft]);
  const hasConflict = stored !== user;

  async function create(): Promise<void> {
    const headers = { "idempotency-key": idempotencyKey };
    const made = await client.json<User>("users", { method: "POST", headers, body: draft });
    onClose(`Created ${made.username}.`);
  }

  /**
   * Sends the change with If-Match. If someone else has changed the user, it shows their version
   * instead.
   */
  async function change({ id, etag }: User, request: RequestOptions, done: string): Promise<void> {
    try {
      await client.send(`users/${id}`, { ...request, headers: { "if-match": `"${etag}"` } });
      onClose(done);
    } catch (error) {
      if (toApiError(error).status !== 412) throw error;
      setStored(await client.json<User>(`users/${id}`));
      setRefused(isDeleting ? "delete" : "save");
      setIsDeleting(false);
    }
  }

  async function submit(): Promise<void> {
    if (stored === undefined) return create();
    if (isDeleting) return change(stored, { method: "DELETE" }, `Deleted ${stored.username}.`);
    if (FIELDS.every(({ name }) => draft[name] === undefined)) return onClose();
    const name = draft.username ?? stored.username;
    return change(stored, { method: "PATCH", body: draft }, `Saved ${name}.`);
  }

  const problemOf = (name: string): string | undefined =>
    error?.details.find(({ field }) => field === name)?.message;
  const saveLabel = stored === undefined ? "Create" : hasConflict ? "Save my changes" : "Save";

  return (
    <Dialog title={user ? `Edit ${user.id}` : "New user"} onClose={() => onClose()}>
      <Form class="stack" isBusy={isBusy} onSubmit={() => run(submit)}>
        {user && stored && hasConflict && (
          <Conflict key={stored.etag} before={user} now={stored} refused={refused} />
        )}
        {isDeleting ? (
          <p role="alert">
            Delete <bdi>{stored?.username}</bdi>? This cannot be undone.
          </p>
        ) : (
          FIELDS.map(({ name, label, isRequired }, index) => (
            <Field
              key={name}
              label={label}
              isRequired={isRequired}
              isFirst={index === 0}
              value={draft[name] ?? stored?.[name] ?? ""}
              problem={problemOf(name)}
              onInput={(value) => setDraft((before) => withField(before, name, value, stored))}
            />
          ))
        )}
        {error?.reason === "USER_NOT_FOUND" ? (
          <p class="notice bad" role="alert">
            Someone else has deleted this user.
          </p>
        ) : (
          error && !FIELDS.some(({ name }) => problemOf(name)) && <Problem error={error} />
        )}
        <div class="actions">
          {stored && (
            <button type="button" onClick={() => setIsDeleting(!isDeleting)}>
              {isDeleting ? "Keep" : "Delete…"}
            </button>
          )}
          <button type="submit" class={isDeleting ? "danger" : "primary"} aria-disabled={isBusy}>
            {isDeleting ? "Delete" : saveLabel}
          </button>
        </div>
      </Form>
    </Dialog>
  );
}
