// The frame of every page, with the one client that they share.
import Link from "next/link";
import { HeraldProvider } from "pgherald/react";

export default function Layout({ children }) {
  return (
    <html lang="en">
      <body>
        <nav>
          <Link href="/">Board</Link> · <Link href="/count">Count</Link>
        </nav>
        <HeraldProvider url={process.env.HERALD_URL ?? "ws://127.0.0.1:8787/ws"}>{children}</HeraldProvider>
      </body>
    </html>
  );
}
