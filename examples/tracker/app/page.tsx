// Paints the tracker on the server, and hands each channel's rows and cursor to the browser.
import { escapeChannelValue, preloadRows } from "pgherald";
import { Avatar } from "../components/avatar.tsx";
import { Board } from "../components/board.tsx";
import { Chat } from "../components/chat.tsx";
import { Live } from "../components/live.tsx";
import { Online } from "../components/online.tsx";
import { Unread } from "../components/unread.tsx";
import { connections } from "../db/connections.ts";
import { CHAT_PAGE, type Person } from "../db/schema.ts";
import { signIn } from "./actions.ts";
import { getSession } from "./session.ts";

export default async function Page() {
  const { me, team } = await getSession();
  if (!me) return <SignIn team={team} />;

  // preloadRows applies no access rule, so these names must come from the session alone.
  const herald = await connections().herald;
  const mine = `user.${escapeChannelValue(me.id)}`;
  const [board, unread, chat] = await Promise.all([
    preloadRows(herald, `${mine}.board`),
    preloadRows(herald, `${mine}.unread`),
    preloadRows(herald, `chat.${CHAT_PAGE}`),
  ]);
  return (
    <Live key={me.id}>
      <header className="bar">
        <h1>Tracker</h1>
        <Online team={team} />
        <Unread initial={unread} />
        <form action={signIn}>
          <button type="submit" className="quiet">
            Sign out <span className="wide">{me.name}</span>
          </button>
        </form>
      </header>
      <main>
        <Board initial={board} me={me} team={team} />
        <Chat initial={chat} me={me} team={team} />
      </main>
    </Live>
  );
}

function SignIn({ team }: { team: Person[] }) {
  return (
    <form action={signIn} className="sign-in panel">
      <h1>Tracker</h1>
      <p>Choose who you are. Open a private window to be a second person.</p>
      {team.map((person) => (
        <button key={person.id} type="submit" name="user" value={person.id}>
          <Avatar person={person} /> {person.name}
        </button>
      ))}
    </form>
  );
}
