// The document around the page.
import type { ReactNode } from "react";
import "./styles/page.css";
import "./styles/board.css";
import "./styles/chat.css";

export const metadata = { title: "Tracker · pgherald" };

export default function Layout({ children }: { children: ReactNode }) {
  return (
    <html lang="en">
      <body>{children}</body>
    </html>
  );
}
