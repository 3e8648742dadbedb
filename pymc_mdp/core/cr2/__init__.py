"""What a regression's hat matrix adds: residuals adjusted for leverage, and their dof."""
