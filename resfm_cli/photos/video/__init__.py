"""From a video to a folder of keyframes."""
