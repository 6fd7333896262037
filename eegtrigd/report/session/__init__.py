"""What happened in a session, as read from its folders: stimuli, trials and conditions."""
