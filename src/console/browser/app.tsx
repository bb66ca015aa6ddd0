import { type JSX, render } from "preact";
import { useEffect } from "preact/hooks";
import { ROOT } from "./api/client.js";
import { CallsView } from "./calls/view.js";
import { useRoute } from "./route.js";
import { type Session, useSession } from "./session.js";
import { SignIn } from "./sign-in.js";
import { Brand } from "./ui/brand.js";
import { Loading } from "./ui/states.js";
import { UsersView } from "./users/view.js";

function App(): JSX.Element {
  const { session, checking, error, signIn, signOut } = useSession();
  if (session !== undefined) return <Console session={session} onSignOut={signOut} />;
  return (
    <main class="sign-in">
      {checking === "kept" ? (
        <Loading what="the console" />
      ) : (
        <SignIn error={error} isBusy={checking === "typed"} onSubmit={signIn} />
      )}
    </main>
  );
}

function Console({ session, onSignOut }: { session: Session; onSignOut(): void }): JSX.Element {
  const { scopes } = session;
  const isForUsers = scopes.length > 0 && scopes.every((scope) => scope.startsWith("users:"));
  const route = useRoute(isForUsers ? "users" : "calls");
  const title = route.view === "users" ? "Users" : "Calls";
  useEffect(() => {
    document.title = `${title} · twotier`;
  }, [title]);

  return (
    <>
      <header class="top">
        <Brand />
        <nav aria-label="Console">
          {["Calls", "Users"].map((name) => (
            <a key={name} href={`#${name.toLowerCase()}`} aria-current={name === title && "page"}>
              {name}
            </a>
          ))}
        </nav>
        <a class="wide-only" href={new URL("docs", ROOT).href}>
          API
        </a>
        <button type="button" class="quiet" onClick={onSignOut}>
          Sign out
        </button>
      </header>
      <main>
        {title === "Users" ? (
          <UsersView session={session} />
        ) : (
          <CallsView session={session} route={route} />
        )}
      </main>
    </>
  );
}

render(<App />, document.getElementById("console") as HTMLElement);
